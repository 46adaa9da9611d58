"""`simulate`: run the jobs that are still missing, and write the fileset."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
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
from vhbb_decorr.simulation.madgraph import request
from vhbb_decorr.simulation.madgraph.chain import Cards, run_chain
from vhbb_decorr.simulation.madgraph.programs import find_programs
from vhbb_decorr.simulation.nanoaod import read_record

if TYPE_CHECKING:
    from distributed import Client

__all__ = ["check_backend", "simulate"]

Task = tuple[Job, Extract | Cards | None]
Work = Iterable[Task]

_TRIAL_EVENTS = 100
_SHARED_KEYS = ("backend", "energy", "pythia")


def check_backend(settings: SimulationSettings) -> None:
    """Raise a ConfigError if its programs are missing, or if a setting is for the other back end."""
    usual, with_madgraph = SimulationSettings(), settings.backend == "madgraph"
    for key, value in settings:
        if key not in _SHARED_KEYS and (key == "madgraph") != with_madgraph and value != getattr(usual, key):
            cure = "Use simulation.madgraph and its cards" if with_madgraph else "Give --backend madgraph"
            raise ConfigError(f"simulation.{key} does not act on the {settings.backend} back end. {cure}.")
    if with_madgraph:
        find_programs(settings.madgraph)
    else:
        require_generator()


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
    _check_range("seed", seed, 0, MAX_SEED)
    if events is not None:
        _check_range("events", events, 1, MAX_EVENTS)
    out, settings = Path(out).expanduser(), settings or SimulationSettings()
    check_backend(settings)
    names = [processes] if isinstance(processes, str) else processes
    paths = [lhe] if isinstance(lhe, str | PathLike) else lhe or []
    if settings.backend == "pythia":
        sources = [survey(Path(path).expanduser()) for path in paths]
        datasets = plan(names, events and int(events), int(seed), sources, settings)
        size = settings.events_per_job
    elif paths:
        raise ConfigError(
            "--lhe is for the pythia back end. For madgraph, give a process card in the config."
        )
    else:
        datasets = request.plan(names, events and int(events), int(seed), settings)
        size = settings.madgraph.events_per_job
    jobs = {dataset.name: dataset.jobs(size) for dataset in datasets}

    with locked(out, datasets):
        claim(out, datasets, settings)
        records = {job: read_record(out / job.path) for listed in jobs.values() for job in listed}
        missing = {job for job, record in records.items() if record is None}
        _try_cards(datasets, jobs, missing, settings, client)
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


def _try_cards(
    datasets: list[Dataset],
    jobs: dict[str, list[Job]],
    missing: set[Job],
    settings: SimulationSettings,
    client: "Client | None",
) -> None:
    """Only the programs can judge a user's card, so a few events go through them before a long job does."""
    carded = [name for name, entry in settings.madgraph.processes.items() if entry.card]
    trials = [
        (replace(first, events=_TRIAL_EVENTS), dataset.cards)
        for dataset in datasets
        if (dataset.name in carded or settings.madgraph.delphes_card)
        and missing.issuperset(jobs[dataset.name])
        and (first := jobs[dataset.name][0]).events > 100 * _TRIAL_EVENTS
    ]
    list(_results(trials, settings, client))


def _work(dataset: Dataset, jobs: list[Job], missing: set[Job]) -> Work:
    if missing.isdisjoint(jobs):
        return []
    sizes = [job.events for job in jobs]
    inputs = dataset.source.extracts(sizes) if dataset.source else repeat(dataset.cards)
    return ((job, given) for job, given in zip(jobs, inputs, strict=False) if job in missing)


def _results(
    work: Work, settings: SimulationSettings, client: "Client | None"
) -> Iterator[tuple[Task, bytes]]:
    function = partial(_run, settings)
    if client is None:
        return ((task, function(task)) for task in work)
    from vhbb_decorr.cluster.tasks import run_tasks

    return run_tasks(client, function, work, lambda task: str(task[0].path))


def _run(settings: SimulationSettings, task: Task) -> bytes:
    job, given = task
    return run_chain(job, given, settings) if isinstance(given, Cards) else run_job(job, settings, given)
