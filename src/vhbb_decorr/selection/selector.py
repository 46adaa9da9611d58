"""The selection stage: from a fileset to an event table on disk."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from coffea.processor import accumulate
from coffea.processor.executor import WorkItem
from distributed import Client

from vhbb_decorr.cluster.tasks import run_tasks
from vhbb_decorr.config.analysis_config import Config
from vhbb_decorr.config.dataset_systematics import DatasetSystematic
from vhbb_decorr.foundation.errors import InputError, MethodError
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.foundation.markers import Marker, marked
from vhbb_decorr.foundation.progress import announce, progress
from vhbb_decorr.foundation.registry import PROCESSORS
from vhbb_decorr.selection.coffea.chunks import (
    StreamingExecutor,
    delivery_to,
    empty_output,
    metadata_of,
    nominal_share,
    run_chunks,
    work_items,
)
from vhbb_decorr.selection.coffea.prepared import with_friends
from vhbb_decorr.selection.coffea.processor import SelectingProcessor, storing
from vhbb_decorr.selection.fileset.loading import Fileset
from vhbb_decorr.selection.fileset.normalisation import total_luminosity
from vhbb_decorr.selection.fileset.survey import DatasetPlan, Survey, survey
from vhbb_decorr.selection.fingerprint import settings_digest
from vhbb_decorr.selection.store import differences, event_store, parts
from vhbb_decorr.selection.store.assembly import Assembly, list_origins, unnumbered_data
from vhbb_decorr.selection.store.distinct import key_columns, numbers_repeat
from vhbb_decorr.selection.store.shared_events import sharing_events

_MOST_WHOLE = 2_000_000
"""Simulated entries times variations, up to which the variations are stored as plain tables."""
_TRIAL_ENTRIES = 2000


@dataclass(frozen=True)
class Selection:
    """Events after each cut by dataset, expected events by process, and what the user should know."""

    cutflow: dict[str, dict[str, int]]
    yields: dict[str, dict[str, float]]
    notes: list[str]
    skipped_files: list[dict[str, str]]
    collision_datasets: list[str]
    luminosity: float | None = None
    """That of the years at hand; None if no weight depends on it."""
    systematics: tuple[DatasetSystematic, ...] = ()
    applied: tuple[str, ...] = ()
    friend_files: tuple[str, ...] = ()
    """Files that the fileset does not name, and that its trees read from."""


def _tally(
    surveyed: Survey, plans: Sequence[DatasetPlan], output: dict[str, Any], notes: list[str]
) -> Selection:
    cuts = next(iter(output["cutflow"].values()))
    cutflow = {plan.name: output["cutflow"].get(plan.name, dict.fromkeys(cuts, 0)) for plan in plans}
    groups = sorted(set().union(*output["yields"].values()))
    yields = {
        process: {group: output["yields"].get(process, {}).get(group, 0.0) for group in groups}
        for process in sorted({plan.metadata["process"] for plan in plans})
    }
    for plan in plans:
        if cutflow[plan.name].get("lumi_mask") == 0 < cutflow[plan.name]["all"]:
            notes.append(
                f"Dataset '{plan.name}': input.lumi_mask removes ALL its events. Is it for another year?"
            )
        for remark, events in sorted(output["remarks"].get(plan.name, {}).items()):
            # A count of collision events, less the sidebands, could give the blinded window away.
            counted = f"{events} event{'s' * (events > 1)}" if not plan.is_observed else "some events"
            notes.append(f"Dataset '{plan.name}': {counted} {remark}.")
    declared, data = surveyed.declared, [plan.name for plan in plans if plan.is_observed]
    scaled = not declared.as_yields or any(dataset.xsec for dataset in declared.fileset.datasets)
    luminosity = total_luminosity(declared.fileset, declared.config.luminosity) if scaled else None
    return Selection(
        cutflow,
        yields,
        notes,
        surveyed.skipped(),
        data,
        luminosity,
        declared.varied.systematics,
        tuple(surveyed.applied()),
        tuple(sorted({path for plan in plans for item in plan.files for path in item.summary.friend_files})),
    )


def select_events(
    fileset: Fileset,
    config: Config,
    folder: Path,
    client: Client,
    vet: Callable[[pd.DataFrame], object] | None = None,
) -> Selection:
    """Write the event table to `folder`. Chunks that an interrupted call finished there are kept.

    `vet` sees a few selected events first, and raises if the rest is not worth selecting.
    """
    folder = Path(folder).absolute()
    # Workers never write into the table itself: one may outlive a killed driver and deliver late.
    pending = folder / "chunks"
    processor = processor_class(config)(config, folder=pending)
    surveyed = survey(fileset, processor, partial(_on_cluster, client))
    settings = settings_digest(config)
    event_store.reopen(folder, pending)
    varied = [f"{s.name}_{way}" for s in config.systematics if s.has_tables for way in s.directions]
    if _stores_differences(config, surveyed, len(varied)):
        processor = storing(processor, pending, differences.SUFFIX)
        varied = [name + differences.SUFFIX for name in varied]
        announce("Variations are stored as their differences from the nominal events (input.variations).")
    while True:  # again only if a file fails midway or numbers repeat, and then only for that dataset
        plans = surveyed.plans()
        items = [item for plan in plans for item in work_items(plan, config.input.chunksize, settings)]
        nominal = [item for item in items if "variation" not in item.usermeta]
        if not nominal:
            raise InputError(
                f"{fileset.source}: its files hold no event at all. Check them and the tree name."
            )
        if vet and (trial := _trial_events(processor, nominal, client)) is not None:
            if config.input.distinct:
                key_columns(config.input, trial, unnumbered_data(plans))
            vet(trial)
        vet = None
        output, faults = _complete(items, varied, processor, pending, client)
        if faults:
            surveyed = surveyed.without(faults)
            continue
        assembly = Assembly(pending, plans, items, varied)
        if config.input.distinct:
            on_data = assembly.make_distinct(processor, output)
        if not (repeating := _repeating(surveyed, assembly, output, varied, client)):
            break
        surveyed = replace(surveyed, repeating=surveyed.repeating | repeating)
    declared = surveyed.declared
    notes = [*surveyed.notes(), *(note for plan in plans for note in plan.notes)]
    notes += on_data if config.input.distinct else assembly.overlaps(partial(_selected, output))
    kept = [plan for plan in plans if plan.is_nominal]
    notes += _shared_events(kept, assembly, client)
    names: dict[str | None, list[str]] = {None: assembly.names(*(plan.name for plan in kept))}
    if simulated := assembly.names(*(plan.name for plan in kept if not plan.is_observed)):
        names.update(dict.fromkeys(varied, simulated))
    for table, replacements in declared.varied.tables.items():
        notes += assembly.share_numbers(replacements)
        names[table] = assembly.swap_in(table, replacements)
    unnormalised = [plan.name for plan in plans if not plan.normalised]
    observed = [plan.name for plan in plans if plan.is_observed]
    event_store.publish(pending, folder, names, unnormalised, list_origins(plans, items), observed)
    return _tally(surveyed, plans, processor.postprocess(output), notes)


def _stores_differences(config: Config, surveyed: Survey, variations: int) -> bool:
    if config.input.variations != "auto":
        return config.input.variations == "differences" and variations > 0
    files = [file for plan in surveyed.plans() if plan.metadata["isMC"] for file in plan.files]
    return variations * sum(file.summary.entries for file in files) > _MOST_WHOLE


def processor_class(config: Config) -> type[SelectingProcessor]:
    cls = PROCESSORS.load(config.processor)
    if not (isinstance(cls, type) and issubclass(cls, SelectingProcessor)):
        raise MethodError(f"The processor '{config.processor}' must be a subclass of vhbb_decorr.Processor.")
    return cls


def _on_cluster(
    client: Client, function: Callable[[Any], Any], items: Sequence[Any], label: str
) -> Iterator[Any]:
    with progress(label, len(items)) as advance:
        for finished in run_tasks(client, function, items, lambda item: item[1].path, bundle=8):
            advance(1)
            yield finished


def _complete(
    items: Sequence[WorkItem],
    varied: Sequence[str],
    processor: SelectingProcessor,
    pending: Path,
    client: Client,
) -> tuple[dict[str, Any], dict[str, str]]:
    """The output of all chunks: read from the parts that exist, and computed for the rest."""
    present = {path.stem for path in parts.table_folder(pending).glob("*.parquet")}
    total, missing = empty_output(), []
    for item in items:
        part = item.usermeta["part"]
        variations = _variations(item.usermeta, varied)
        if part in present and (counts := parts.read_counts(pending, part, variations)):
            accumulate([nominal_share(item, counts)], total)
        else:
            missing.append(item)
    with progress("Selecting events", sum(map(len, missing))) as advance, delivery_to(pending) as delivery:
        executor = StreamingExecutor(
            client=client,
            advance=advance,
            skip_bad_files=processor.config.input.skip_bad_files,
            delivery=delivery,
        )
        output, faults = run_chunks(missing, processor, executor)
    return accumulate([output], total), faults


def _variations(metadata: Mapping[str, Any], varied: Sequence[str]) -> Sequence[str]:
    """Neither observed data nor a dataset that is a variation itself is varied."""
    return varied if metadata["process"] != DATA and "variation" not in metadata else ()


def _selected(output: dict[str, Any], dataset: str) -> int:
    return min(output["cutflow"].get(dataset, {}).values(), default=0)


def _repeating(
    surveyed: Survey, assembly: Assembly, output: dict[str, Any], varied: Sequence[str], client: Client
) -> set[str]:
    """The datasets whose numbers repeat further in than the survey looked."""
    tasks = [
        (plan.name, variation, assembly.names(plan.name), _selected(output, plan.name))
        for plan in assembly.plans
        if assembly.names(plan.name)
        and not (plan.metadata["renumber"] or plan.has_candidates)
        and not surveyed.keeps_numbers(plan.name)
        for variation in (None, *_variations(plan.metadata, varied))
    ]
    found = _on_parts(client, assembly.pending, partial(_audit, assembly.pending), dict(enumerate(tasks)))
    return {tasks[place][0] for place, repeats in found.items() if repeats}


def _audit(pending: Path, task: tuple[str, str | None, list[str], int]) -> bool:
    _, variation, names, rows = task
    return numbers_repeat([parts.part_path(pending, name, variation) for name in names], rows, pending)


def _shared_events(plans: Sequence[DatasetPlan], assembly: Assembly, client: Client) -> Iterator[str]:
    """Of simulation among itself, and of observed data with the backgrounds that are made of data."""
    observed = {plan.name for plan in plans if plan.is_observed}
    simulated = [plan.name for plan in plans if plan.metadata["isMC"]]
    collisions = [plan.name for plan in plans if not plan.metadata["isMC"]]
    for names in (simulated, collisions if len(collisions) > len(observed) else []):
        datasets = {name: paths for name in names if (paths := assembly.paths(name))}
        for one, other, share in sharing_events(datasets, partial(_on_parts, client, assembly.pending)):
            if {one, other} <= observed:
                continue
            effect = "Observed data thus enter a background, which is not blinded"
            effect = effect if observed & {one, other} else "They count twice, and errors are too small"
            yield (
                f"{'Most' if share > 0.5 else 'Some'} selected events of the dataset '{one}' are also in "
                f"'{other}'. {effect}. Leave one out, or give each a 'filter' that excludes the other's events."
            )


def _on_parts(
    client: Client, pending: Path, function: Callable[[Any], Any], tasks: Mapping[Any, Any]
) -> dict[Any, Any]:
    """The result for each task: from a worker, or from here if that cannot see the parts."""
    with marked(pending) as marker:
        work = partial(_if_visible, marker, function)
        found = run_tasks(client, work, tasks.items(), lambda task: "selected events")
        return {key: function(task) if result is None else result for (key, task), result in found}


def _if_visible(marker: Marker, function: Callable[[Any], Any], task: tuple[Any, Any]) -> Any:
    return function(task[1]) if marker.is_writable else None


def _trial_events(
    processor: SelectingProcessor, items: Sequence[WorkItem], client: Client
) -> pd.DataFrame | None:
    """The first few events of each process. None if no file delivers them: the selection then says why."""
    kinds = ("process", "dataset_filter", "dataset_weight")
    firsts = {tuple(map(item.usermeta.get, kinds)): item for item in reversed(items)}
    tried = run_tasks(
        client, partial(_head, processor), list(firsts.values()), lambda item: item.filename, bundle=8
    )
    tables = [table.to_pandas() for _, table in tried if table is not None]
    return pd.concat(tables, ignore_index=True) if tables else None


def _head(processor: SelectingProcessor, item: WorkItem) -> pa.Table | None:
    metadata = metadata_of(item) | {"entrystop": min(item.entrystop, item.entrystart + _TRIAL_ENTRIES)}
    with suppress(OSError):
        chunk = processor.select(with_friends(metadata))
        processor.config_for(chunk)
        return parts.as_table(
            {key: metadata[key] for key in ("dataset", "process")}, chunk.columns, compact=False
        )
    return None
