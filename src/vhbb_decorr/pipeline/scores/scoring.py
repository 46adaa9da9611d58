"""Scores and categories, on a run directory."""

import hashlib
import pickle
import tempfile
import uuid
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any
from zipfile import BadZipFile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from vhbb_decorr.assessment.model_noise import NoiseOf, transform_noise
from vhbb_decorr.config.background_settings import SIMULATION
from vhbb_decorr.config.category_settings import CategorySettings
from vhbb_decorr.foundation.atomic import atomic_file
from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.documents import plain
from vhbb_decorr.foundation.errors import AnalysisWarning
from vhbb_decorr.foundation.events import DATA, IDENTITY
from vhbb_decorr.foundation.progress import progress
from vhbb_decorr.model.categories import Categories
from vhbb_decorr.model.classifier import categorise, held_out_scores
from vhbb_decorr.model.columns import pick
from vhbb_decorr.model.model import Model
from vhbb_decorr.model.ranges import check_groups
from vhbb_decorr.model.row_identity import RowIdentity
from vhbb_decorr.pipeline.directory.requests import BASELINE, CLASSIFIER, REGIONS, Request, keys_of
from vhbb_decorr.pipeline.directory.rundir import FORMAT_VERSION
from vhbb_decorr.pipeline.directory.stamps import amend, is_up_to_date, read_stamp
from vhbb_decorr.pipeline.run import Run
from vhbb_decorr.pipeline.tables.table_results import with_categories
from vhbb_decorr.selection.store.event_store import ENTRY, PART
from vhbb_decorr.templates.event_stream import Events

AT_ONCE = 150_000
"""The rows that are sorted together."""
_KEY = ["dataset", *IDENTITY]
_COLUMNS = [*_KEY, "score", "category"]


def scored(events: Events, model: Model) -> Events:
    """The events that no network of theirs trained on, with `score` and `fold`, weighted to stand for all."""
    anew = partial(held_out_scores, model)
    # Only nominal scores are kept, since a variation is read once.
    nominal = keeping_scores(model, events.scratch) if events.scratch else anew
    return events.then(lambda read, table: (anew if table else nominal)(read(table)), folds=model.split.folds)


def categorised(events: Events, categories: Categories, group: str | None) -> Events:
    """The `scored` events with their `category`, and without those of a group that has no network."""

    def change(table: pd.DataFrame) -> pd.DataFrame:
        if (unscored := table["score"].isna()).any():
            table = table[~unscored].reset_index(drop=True)
        return categorise(table, categories, group).assign(fold=table["fold"])

    return events.map(change)


def categories_for(run: Run, events: Events, settings: CategorySettings) -> Categories:
    """Thresholds on the `scored` events."""
    from vhbb_decorr.templates.category_search import choose_categories

    regions = run.baseline_regions(), run.classifier_regions()
    return choose_categories(events, run.signal, settings, *regions, _transfer_order(run, settings))


def _transfer_order(run: Run, settings: CategorySettings) -> int | None:
    """That of the fit which the categories are chosen for; None for the fit to simulated templates."""
    fit = run.config.fit
    return None if (settings.optimise_for or fit.background) == SIMULATION else fit.transfer_order


def noise_of(run: Run, name: str | None, model: Model) -> NoiseOf:
    """What the transforms of `models/NAME`, or of a scan's model, mean for the figures of the run's events."""
    applied = name is not None and "source" in read_stamp(run.directory.model(name))
    return partial(transform_noise, model, applied=applied)


def choice_key(run: Run, settings: CategorySettings) -> str:
    """All that `categories_for` depends on, beside the events and their scores."""
    documents = [config and config.document for config in (run.baseline_regions(), run.classifier_regions())]
    # What the release did not have is left out while it has its default, so that its scores stay current.
    order, drops = _transfer_order(run, settings), run.config.fit.overflow == "drop"
    others = [order, drops] if order is not None or drops else []
    return digest(run.signal, settings.model_dump(exclude={"optimise_for"}), documents, *others)


def basis(run: Run, name: str) -> str | None:
    """What the scores and fits of a model follow from; None until it has categories."""
    folder = run.directory.model(name)
    if not (folder / "categories.json").exists():
        return None
    return _basis(run, name, Categories.load(folder))


def _basis(run: Run, name: str, categories: Categories) -> str:
    model = read_stamp(run.directory.model(name)).get("key")
    return digest(run.selection_key, run.signal, model, plain(vars(categories)))


def has_scores(run: Run, name: str) -> bool:
    """Whether the stored scores are those of this model and its categories, on these events."""
    return (current := basis(run, name)) is not None and is_up_to_date(
        run.directory.scores(name), basis=current
    )


def choice_settings(run: Run) -> list[str]:
    """The names of the settings in `choice_key`."""
    of_the_fit = ["fit.background", "fit.transfer_order", "fit.overflow"]
    return [*keys_of(run, "categories"), *of_the_fit, REGIONS + CLASSIFIER, REGIONS + BASELINE]


def request_of(run: Run, name: str) -> Request | None:
    """What the model's present categories were asked with, if that was recorded."""
    noted = read_stamp(run.directory.model(name)).get("categories", {})
    is_theirs = noted and is_up_to_date(run.directory.scores(name), choice=noted["choice"])
    return Request.in_stamp(noted) if is_theirs else None


def refresh(run: Run, name: str) -> None:
    """As `score`, but the categories keep the options that they were chosen with, unless a number is given.

    The flags of a fit have a say only where the categories have to be chosen anyway.
    """
    folder = run.directory.model(name)
    if "categories.count" in run.options or not Categories.stored_in(folder):
        return score(run, name)
    if (request := request_of(run, name)) is None:
        used: dict[str, Any] = {"categories.count": Categories.load(folder).count}
        if order := read_stamp(run.directory.scores(name)).get("transfer_order"):
            used |= {"fit.background": "data", "fit.transfer_order": int(order)}
        request = Request.inferred(run, used)
    names = [key for key in request.settings if not key.startswith(REGIONS)]
    unflagged = request.recalled(run, names, f"The categories of {name}", onto=run.as_written)
    if not _is_scored(unflagged.for_model(Model.load(folder)), name):
        flags = {key[4:]: getattr(run.config.fit, key[4:]) for key in run.options if key.startswith("fit.")}
        unflagged = unflagged.with_flags("fit", **flags)
    return score(unflagged, name)


def _brought(run: Run, name: str) -> Categories | None:
    """The thresholds that came with a model from elsewhere. It keeps them unless another number is asked for."""
    folder = run.directory.model(name)
    stamp, categories = read_stamp(folder), None
    if stamp.get("brought"):
        thresholds, count = stamp["brought"]
        categories = Categories({group: tuple(map(tuple, rows)) for group, rows in thresholds}, count)
    elif "source" in stamp and "brought" not in stamp and Categories.stored_in(folder):
        categories = Categories.load(folder)
    return categories if categories and run.config.categories.count in (None, categories.count) else None


def _is_scored(run: Run, name: str) -> bool:
    if brought := _brought(run, name):
        return has_scores(run, name) and basis(run, name) == _basis(run, name, brought)
    choice = choice_key(run, run.config.categories)
    return is_up_to_date(run.directory.scores(name), lambda: has_scores(run, name), choice=choice)


def score(run: Run, name: str, *_: object) -> None:
    """Bring `scores/NAME.parquet` and the model's categories up to date with the run's settings."""
    folder = run.directory.model(name)
    model = Model.load(folder)
    run = run.for_model(model)
    if not _is_scored(run, name):
        _score(run, name, model)
    request = Request.of(run, ["categories.count"] if _brought(run, name) else choice_settings(run))
    if stored := request.stored(run):
        amend(
            folder, categories={"choice": read_stamp(run.directory.scores(name))["choice"], "request": stored}
        )


def _score(run: Run, name: str, model: Model) -> None:
    settings = run.config.categories
    with progress(f"Scoring {name}"):
        if model.group:
            groups = pick(run.events.sample, [model.group])[model.group].to_numpy()
            check_groups(model.group, groups, model.networks, whole=True)
        events = scored(run.events, model)
        categories = _brought(run, name) or categories_for(run, events, settings)
        stamp = {
            "format_version": str(FORMAT_VERSION),
            "basis": _basis(run, name, categories),
            "choice": choice_key(run, settings),
        }
        if (order := _transfer_order(run, settings)) is not None:
            stamp["transfer_order"] = str(order)
        with atomic_file(run.directory.scores(name)) as scratch, scratch.open("wb") as stream:
            if table := with_categories(run.directory, name, categories):  # decorrelate's keep their order
                pq.write_table(table.replace_schema_metadata(stamp), stream)
            else:
                _write_scores(stream, run, name, events, model.group, categories, stamp)
    # Last, so that a full disk leaves the old thresholds with the old scores.
    categories.save(run.directory.model(name))


def keeping_scores(model: Model, folder: Path) -> Callable[[pd.DataFrame], pd.DataFrame]:
    """`held_out_scores` of this model, kept in `folder` if possible, since every sum reads the events again."""
    if model.held_out_fraction < 1:  # it drops rows and changes weights too
        return partial(held_out_scores, model)
    networks = [(group, [network.stored() for network in folds]) for group, folds in model.networks.items()]
    content = pickle.dumps((model.columns, model.split, RowIdentity.of(model), networks))
    return partial(_kept_or_scored, model, hashlib.sha256(content).digest(), folder)


def _kept_or_scored(model: Model, key: bytes, folder: Path, table: pd.DataFrame) -> pd.DataFrame:
    """The file is named for the model and for every value that it reads, so it is never stale."""
    content = hashlib.sha256(key)
    for name in filter(table.__contains__, (*model.columns, *RowIdentity.of(model).columns)):
        content.update(pd.util.hash_array(table[name].to_numpy()).data)
    path = folder / f"{content.hexdigest()}.npz"
    with suppress(OSError, EOFError, BadZipFile), path.open("rb") as stream, np.load(stream) as kept:
        return table.assign(**kept)
    scored, unfinished = held_out_scores(model, table), folder / f"{uuid.uuid4().hex}.npz"
    with suppress(OSError):
        np.savez(unfinished, score=scored["score"].to_numpy(), fold=scored["fold"].to_numpy())
        unfinished.replace(path)
    return scored


def _write_scores(
    stream: IO[bytes],
    run: Run,
    name: str,
    events: Events,
    group: str | None,
    categories: Categories,
    stamp: Mapping[str, str],
) -> None:
    """In the order of the event table, sorted on disk. Events that no network scores earn a warning."""
    files, unscored = run.store.parts.files(), Counter[tuple[Any, bool]]()

    def pieces() -> Iterator[pa.Table]:
        for table, others in events.each(partial(_rows, categories, group)):
            unscored.update(others)
            yield table

    def finished(table: pa.Table) -> pa.Table:
        kept = table.select(_COLUMNS).replace_schema_metadata(stamp)
        if files is None:
            return kept
        return kept.append_column("file", pa.array(files).take(table[PART])).append_column(
            "entry", table[ENTRY]
        )

    ordered = map(finished, _sorted(pieces(), _splitters(run), run.directory.root))
    first = next(ordered)
    with pq.ParquetWriter(stream, first.schema) as writer:
        writer.write_table(first)
        for table in ordered:
            writer.write_table(table)
    if unscored:
        simulated = sum(rows for (_, is_data), rows in unscored.items() if not is_data)
        # Collision events are not counted, since they may lie in the blinded window.
        kinds = [f"{simulated} simulated"] * bool(simulated) + ["some collision"] * (
            simulated < unscored.total()
        )
        values = sorted({value for value, _ in unscored})[:5]
        warnings.warn(
            f"{name}: {' and '.join(kinds)} events have {group} = {', '.join(map(str, values))}, for which it has "
            "no network. They get no score and are in no region.",
            AnalysisWarning,
            stacklevel=3,
        )


def _rows(
    categories: Categories, group: str | None, table: pd.DataFrame
) -> tuple[pa.Table, Counter[tuple[Any, bool]]]:
    rows = categorise(table, categories, group)[[*_COLUMNS, PART, ENTRY]]
    others = table[table["score"].isna()]
    unscored = Counter(zip(others[group].tolist(), others["process"] == DATA, strict=True) if group else ())
    return pa.Table.from_pandas(rows, preserve_index=False), unscored


def _splitters(run: Run) -> pd.DataFrame:
    """Rows of the sample, between any two of which there are about AT_ONCE events."""
    sample, sizes = run.events.sample[_KEY], Counter[str]()
    for dataset, rows in run.store.census(run.config.grouping).parts.values():
        sizes[dataset] += rows
    each = sample["dataset"].map(sizes) / sample.groupby("dataset")["dataset"].transform("size")
    return sample[np.diff(np.cumsum(each.to_numpy(float)) // AT_ONCE, prepend=0) > 0]


def _sorted(pieces: Iterable[pa.Table], splitters: pd.DataFrame, folder: Path) -> Iterator[pa.Table]:
    """Each piece is in order already. It is cut at the splitters, and the cuts of one range are then merged."""
    ranges: dict[int, list[tuple[int, int]]] = {}
    with tempfile.TemporaryFile(dir=folder) as spill:
        for piece in pieces:
            edges = np.searchsorted(*_comparable(piece.select(_KEY).to_pandas(), splitters))
            for index, (start, stop) in enumerate(zip([0, *edges], [*edges, len(piece)], strict=True)):
                if stop > start or not ranges:
                    place = spill.tell()
                    with pa.ipc.new_stream(spill, piece.schema) as writer:
                        writer.write_table(piece[start:stop])
                    ranges.setdefault(index, []).append((place, spill.tell() - place))
        for index in sorted(ranges):
            cuts = []
            for place, size in ranges[index]:
                spill.seek(place)
                cuts.append(pa.ipc.open_stream(spill.read(size)).read_all())
            yield pa.concat_tables(cuts).sort_by([(name, "ascending") for name in (*_KEY, PART)])


def _comparable(rows: pd.DataFrame, splitters: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Both as records, which numpy compares field by field."""
    ranks, _ = pd.factorize(pd.concat([rows["dataset"], splitters["dataset"]]), sort=True)
    one, other = (
        np.rec.fromarrays([rank, *(table[name].to_numpy() for name in IDENTITY)])
        for rank, table in zip(np.split(ranks, [len(rows)]), (rows, splitters), strict=True)
    )
    return one, other
