"""A scan of methods, λ values and seeds, as tasks on a dask cluster."""

import json
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby, islice
from typing import Any

from vhbb_decorr.assessment.region_flatness import region_inverse_jsd
from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.fit.figures_of_merit import quick_figures
from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.errors import (
    ClusterError,
    ConfigError,
    DeviceError,
    MethodError,
    StorageError,
    VhbbError,
)
from vhbb_decorr.foundation.markers import Marker, marked
from vhbb_decorr.foundation.progress import announce, progress
from vhbb_decorr.foundation.settings import validate
from vhbb_decorr.methods.recipe import resolve
from vhbb_decorr.pipeline import trained_models
from vhbb_decorr.pipeline.directory.requests import Request, keys_of
from vhbb_decorr.pipeline.directory.rundir import RunDirectory
from vhbb_decorr.pipeline.directory.stamps import amend, is_up_to_date
from vhbb_decorr.pipeline.run import Run
from vhbb_decorr.pipeline.scan import points
from vhbb_decorr.pipeline.scan.points import Outcome, Point
from vhbb_decorr.pipeline.scores import scoring
from vhbb_decorr.pipeline.scores.scoring import categories_for, categorised, noise_of, scored
from vhbb_decorr.pipeline.training_sample import sampling_note, training_data
from vhbb_decorr.templates.regions import category_config
from vhbb_decorr.templates.samples import arranged
from vhbb_decorr.training.data import TrainingData
from vhbb_decorr.training.schedule import SCHEDULES
from vhbb_decorr.training.trainer import train_many

_GPU = {"GPU": 1}
_POINTS_ON_A_GPU = 16
_MONITOR_READINGS = 12
_TABLE_INTERVAL = 5.0  # seconds; the points themselves are saved at once
_SCANNED = {"method", "lam", "seed", "target_flatness", "monitor_interval"}


@dataclass(frozen=True)
class _Series:
    settings: TrainingSettings
    stamp: dict[str, Any]
    """What each of its points is stored with."""
    points: list[Point]


@dataclass(frozen=True)
class Batch:
    """Points that differ in λ and seed alone, and so share a compiled loop."""

    settings: TrainingSettings
    points: tuple[Point, ...]

    def __str__(self) -> str:
        return ", ".join(point.name for point in self.points)


def scan(run: Run, methods: Sequence[str], lams: Sequence[float], repeats: int) -> None:
    """Train and store the points that are missing or that failed. Seeds count up from the config's."""
    if not methods or repeats < 1:
        raise ConfigError("A scan needs at least one method and one repeat.")
    wanted = {series.settings.method: series for series in (_series(run, m, lams, repeats) for m in methods)}
    data = training_data(run, next(iter(wanted.values())).settings)  # the same for all
    for series in wanted.values():
        resolve(series.settings.method, series.settings.options).require(data.variables)
    for note in sampling_note(run, run.config.training, data):
        announce(note)

    rows = _still_valid(run, wanted)
    asked = [point for series in wanted.values() for point in series.points]
    missing = [point for point in asked if rows.get(point.name, {}).get("status") != "ok"]
    announce(f"Scan: {len(asked) - len(missing)} of {len(asked)} models are done already")
    if missing:
        written = time.monotonic()
        with progress("Scanning", len(missing)) as advance:
            for point, outcome in _train(run, data, wanted, missing):
                rows[point.name] = points.save(run, point, wanted[point.method].stamp, outcome)
                advance(1)
                if time.monotonic() - written > _TABLE_INTERVAL:
                    points.write_table(run, list(rows.values()))
                    written = time.monotonic()
    points.write_table(run, list(rows.values()))
    if all(rows[point.name]["status"] != "ok" for point in asked):
        raise MethodError(
            f"Every training of the scan failed; {run.directory.scan_table} lists them. "
            f"The first: {rows[asked[0].name]['error']}"
        )


def _series(run: Run, method: str, lams: Sequence[float], repeats: int) -> _Series:
    common = run.config.training
    recipe = resolve(method, common.options)
    # What is open stays open for tuning, and all methods are compared on the same inputs.
    plain = common.model_dump(exclude=common.open_keys | ({"further_inputs"} - common.model_fields_set))
    plain |= {"method": recipe.method, "lam": None, "target_flatness": None}
    plain["options"] = {name: options for name, options in common.options.items() if name in recipe.parts}
    settings = validate(TrainingSettings, plain, "The scan")
    trained_models.check_settings(settings)
    grid = dict.fromkeys(map(float, lams if lams and recipe.penalty else recipe.lam_grid))
    for lam in grid:
        validate(TrainingSettings, {"lam": lam}, "The scan")

    changed = settings.model_dump(
        mode="json", exclude_defaults=True, exclude=_SCANNED | trained_models.PLACEMENT
    )
    usual = run.config.processor_defaults.get("training", {})
    changed = {key: value for key, value in changed.items() if key not in usual or value != usual[key]}
    changed |= {key: None for key in usual if getattr(settings, key) is None}
    if run.config.categories.count:
        changed["categories"] = run.config.categories.count
    described = json.dumps(changed, sort_keys=True)
    seeds = range(settings.seed, settings.seed + repeats)
    revision = digest(trained_models.method_key(settings), scoring.choice_key(run, run.config.categories))
    names = [
        *keys_of(run, "training", but=_SCANNED | trained_models.PLACEMENT),
        *scoring.choice_settings(run),
    ]
    stamp = {
        "revision": revision,
        "request": Request.of(run, names).stored(run),
        "files": trained_models.method_files(settings),
    }
    return _Series(
        settings, stamp, [Point(recipe.name, lam, seed, described) for seed in seeds for lam in grid]
    )


def _still_valid(run: Run, wanted: dict[str, _Series]) -> dict[str, dict[str, Any]]:
    """The stored rows. Those of a series whose code or regions have changed would not be comparable."""
    rows = {}
    for name, stamp in points.stored(run):
        row = stamp["row"]
        series = wanted.get(row["method"])
        if series and row["settings"] == series.points[0].settings:
            if not is_up_to_date(folder := run.directory.point(name), revision=series.stamp["revision"]):
                run.directory.retire(folder)
                continue
            amend(folder, **series.stamp)
        rows[name] = row
    return rows


def _train(
    run: Run, data: TrainingData, wanted: dict[str, _Series], missing: list[Point]
) -> Iterator[tuple[Point, Outcome]]:
    from vhbb_decorr.cluster.session import connect
    from vhbb_decorr.cluster.tasks import run_tasks

    directory = RunDirectory(run.directory.root.absolute())
    here = Run.of(directory, run.config)  # without a cluster, whose workers are busy training
    with connect(run.config.cluster) as client, marked(directory.root) as marker:
        scanner = Scanner(Run.of(directory, run.config), marker, data)
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        has_gpus = any(worker["resources"].get("GPU", 0) >= 1 for worker in workers)
        on_gpus = has_gpus and run.config.training.device != "cpu"
        batches = _batches(wanted, missing, _POINTS_ON_A_GPU if on_gpus else 1)
        for batch, found in run_tasks(
            client, scanner, batches, resources=_GPU if on_gpus else None, survive=True
        ):
            outcomes = [Outcome(str(found))] * len(batch.points) if isinstance(found, Exception) else found
            yield from zip(batch.points, (judged(here, outcome) for outcome in outcomes), strict=True)


def _batches(wanted: dict[str, _Series], missing: list[Point], size: int) -> Iterator[Batch]:
    # Mutual information is recorded for the first seed alone: it costs time and changes no model.
    for (method, first), group in groupby(
        missing, lambda p: (p.method, p.seed == wanted[p.method].settings.seed)
    ):
        settings = wanted[method].settings
        if first and settings.monitor_interval is None and settings.protect != ():
            steps = settings.steps or SCHEDULES[settings.schedule].steps
            settings = settings.model_copy(update={"monitor_interval": max(steps // _MONITOR_READINGS, 1)})
        while some := tuple(islice(group, size)):
            yield Batch(settings, some)


@dataclass(frozen=True, eq=False)
class Scanner:
    """Sent to each worker once. `marker` is in the run directory, which a worker needs only for judging."""

    run: Run
    marker: Marker
    data: TrainingData

    def __call__(self, batch: Batch) -> list[Outcome]:
        start = time.perf_counter()
        try:
            models = train_many(self.data, batch.settings, [(p.lam, p.seed) for p in batch.points])
        except (ConfigError, DeviceError):
            raise  # every other point would end the same way
        except Exception as error:
            models = [error] * len(batch.points)
        seconds = (time.perf_counter() - start) / len(models)
        outcomes = [
            Outcome(_explain(model)) if isinstance(model, Exception) else Outcome("", model, seconds=seconds)
            for model in models
        ]
        return list(map(self._judged, outcomes)) if self.marker.is_seen else outcomes

    def _judged(self, outcome: Outcome) -> Outcome:
        """What fails here is left to the command, since this machine may only lack a file of the config."""
        with suppress(VhbbError):
            if not (found := judged(self.run, outcome)).error:
                return found
        return outcome


def judged(run: Run, outcome: Outcome) -> Outcome:
    """With its categories and figures, if it has a model and lacks them."""
    if (model := outcome.model) is None or outcome.error or outcome.figures:
        return outcome
    try:
        events = scored(run.events, model)
        categories = categories_for(run, events, run.config.categories)
        regions = events.settled(category_config(categories, run.classifier_regions()))
        events = arranged(categorised(events, categories, model.group), regions)
        figures = quick_figures(events, regions, run.signal)
        noise = noise_of(run, None, model)
        figures["inverse_jsd"] = region_inverse_jsd(events, regions, run.signal, noise)
    except (ClusterError, StorageError):
        raise
    except Exception as error:
        return replace(outcome, error=_explain(error))
    return replace(outcome, categories=categories, figures=figures)


def _explain(error: Exception) -> str:
    return str(error) if isinstance(error, VhbbError) else f"{type(error).__name__}: {error}"
