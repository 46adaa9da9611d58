"""`simulate`: run the jobs that are still missing, and write the fileset."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import repeat
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from vhbb_decorr.config.simulation_settings import SimulationSettings
from vhbb_decorr.foundation.atomic import atomic_file
from vhbb_decorr.foundation.errors import ConfigError, StorageError
from vhbb_decorr.foundation.progress import progress
from vhbb_decorr.simulation.datasets import Dataset, metadata, plan
from vhbb_decorr.simulation.folder import claim, locked, publish
from vhbb_decorr.simulation.job import MAX_EVENTS, MAX_SEED, Job, require_generator, run_job
from vhbb_decorr.simulation.les_houches import Extract, survey
from vhbb_decorr.simulation.nanoaod import read_record

if TYPE_CHECKING:
    from distributed import Client

__all__ = ["require_generator", "simulate"]

Task = tuple[Job, Extract | None]
Work = Iterable[Task]


def simulate(
    out: str | PathLike[str],
    *,
    processes: str | Sequence[str] = (),
    events: int | None = None,
    seed: int = 0,
    lhe: str | PathLike[str] | Sequence[str | PathLike[str]] | None = None,
    settings: SimulationSettings | None = None,
    client: "Client | None" = None,
) -> Path:
    """The work behind `vhbb_decorr.simulate`. Without a `client`, the jobs run in this process."""
    require_generator()
    _check_range("seed", seed, 0, MAX_SEED)
    if events is not None:
        _check_range("events", events, 1, MAX_EVENTS)
    out, settings = Path(out).expanduser(), settings or SimulationSettings()
    names = [processes] if isinstance(processes, str) else processes
    paths = [lhe] if isinstance(lhe, str | PathLike) else lhe or []
    sources = [survey(Path(path).expanduser()) for path in paths]
    datasets = plan(names, events and int(events), int(seed), sources, settings)
    jobs = {dataset.name: dataset.jobs(settings.events_per_job) for dataset in datasets}

    with locked(out):
        claim(out, datasets, settings)
        records = {job: read_record(out / job.path) for listed in jobs.values() for job in listed}
        missing = {job for job, record in records.items() if record is None}
        work = (item for dataset in datasets for item in _work(dataset, jobs[dataset.name], missing))
        with progress("Generating", sum(job.events for job in missing)) as advance:
            for (job, _), content in _results(work, settings, client):
                with atomic_file(out / job.path) as scratch:
                    scratch.write_bytes(content)
                advance(job.events)

        def record(job: Job) -> dict[str, float]:
            if (found := records[job] or read_record(out / job.path)) is None:
                raise StorageError(f"{out / job.path}: cannot be read back. Run the command again.")
            return found

        described = {d.name: metadata(d, [record(job) for job in jobs[d.name]], settings) for d in datasets}
        return publish(out, jobs, described)


def _check_range(name: str, value: object, low: int, high: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise ConfigError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}.")


def _work(dataset: Dataset, jobs: list[Job], missing: set[Job]) -> Work:
    if missing.isdisjoint(jobs):
        return []
    extracts = dataset.source.extracts([job.events for job in jobs]) if dataset.source else repeat(None)
    return ((job, extract) for job, extract in zip(jobs, extracts, strict=False) if job in missing)


def _results(
    work: Work, settings: SimulationSettings, client: "Client | None"
) -> Iterator[tuple[Task, bytes]]:
    function = partial(_run, settings)
    if client is None:
        return ((task, function(task)) for task in work)
    from vhbb_decorr.cluster.tasks import run_tasks

    return run_tasks(client, function, work, lambda task: str(task[0].path))


def _run(settings: SimulationSettings, task: Task) -> bytes:
    return run_job(task[0], settings, task[1])
