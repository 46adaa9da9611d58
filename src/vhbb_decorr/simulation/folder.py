"""The output folder: what it holds, and that nothing generated in two ways is ever mixed in it."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from vhbb_decorr.config.simulation_settings import SimulationSettings
from vhbb_decorr.foundation.atomic import recover, writing
from vhbb_decorr.foundation.documents import read_document, read_stored, write_json
from vhbb_decorr.foundation.errors import ConfigError, StorageError
from vhbb_decorr.simulation.datasets import Dataset
from vhbb_decorr.simulation.job import Job
from vhbb_decorr.simulation.processes import PROCESSES

FILESET = "fileset.json"
RECIPE = "simulation.json"
_FORMAT_VERSION = 1


@contextmanager
def locked(out: Path, datasets: Sequence[Dataset]) -> Iterator[None]:
    """Hold `out` for this command alone, and clear up after one that was killed."""
    lock = FileLock(out / ".simulation.lock", timeout=0)
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except Timeout:
            raise StorageError(f"{out}: another command is writing to it. Wait for it to end.") from None
    try:
        for dataset in datasets:
            recover(out / dataset.name)
        yield
    finally:
        lock.release()


def claim(out: Path, datasets: Sequence[Dataset], settings: SimulationSettings) -> None:
    """Record how `datasets` are made, or refuse if `out` holds events that were made otherwise."""
    shared = _deciding(settings)
    origins = {dataset.name: _origin(dataset) for dataset in datasets}
    earlier = read_stored(out / RECIPE, _FORMAT_VERSION) if (out / RECIPE).exists() else {}
    names = {*PROCESSES, *origins, *earlier.get("datasets", {})}
    filled = [name for name in names if any((out / name).glob(f"{name}_*.root"))]
    if not (out / RECIPE).exists() and ((out / FILESET).exists() or filled):
        raise ConfigError(
            f"{out}: holds a fileset or events that simulate did not write. Choose another folder."
        )
    if filled:
        kept = {name: origin for name, origin in earlier.get("datasets", {}).items() if name in filled}
        # A setting that a later version adds has its default in the older events.
        before = _deciding(SimulationSettings(backend=settings.backend)) | earlier.get("settings", {})
        backend = earlier.get("settings", {}).get("backend", "pythia")
        _refuse_change(out, "its events", {"backend": backend}, {"backend": settings.backend})
        _refuse_change(out, "its events", before, shared)
        for name in origins.keys() & filled:
            _refuse_change(out, f"its {name} events", kept.get(name, {}), origins[name])
        origins = kept | origins
    recipe = {
        "format_version": _FORMAT_VERSION,
        "settings": shared,
        "datasets": dict(sorted(origins.items())),
    }
    write_json(out / RECIPE, recipe)


def _deciding(settings: SimulationSettings) -> dict[str, Any]:
    """The settings that decide the events of all datasets."""
    if settings.backend == "pythia":
        values = settings.model_dump(exclude={"backend", "madgraph", "k_factors"})
        return _flat(values) | {"pythia8mc": _generator_version()}
    chain = settings.madgraph.model_dump(include={"multiple_interactions", "events_per_job"})
    return _flat(settings.model_dump(include={"backend", "energy", "pythia"}) | {"madgraph": chain})


def _origin(dataset: Dataset) -> dict[str, Any]:
    if dataset.cards is None:
        return {"seed": dataset.seed, "lhe_digest": dataset.source and dataset.source.digest}
    detector = hashlib.sha256(dataset.cards.detector.encode()).hexdigest()
    return {"seed": dataset.seed, "process_card": dataset.cards.process.digest, "delphes_card": detector}


def publish(out: Path, jobs: Mapping[str, list[Job]], metadata: Mapping[str, Mapping[str, Any]]) -> Path:
    """Write the fileset, keeping the datasets that earlier commands put in it."""
    path = out / FILESET
    entries = read_document(path) if path.exists() else {}
    if not isinstance(entries, dict):
        raise ConfigError(
            f"{path}: is not a fileset. Delete it and run the command again; the events are kept."
        )
    for name, listed in jobs.items():
        entries[name] = {"files": {str(job.path): "Events" for job in listed}, "metadata": metadata[name]}
    write_json(path, dict(sorted(entries.items())))
    for listed in jobs.values():
        for job in listed:
            _drop_shorter_files(out, job)
    return path


def _drop_shorter_files(out: Path, job: Job) -> None:
    """An earlier, smaller request may have ended within this job. Its events would be there twice."""
    for path in (out / job.dataset).glob(f"{job.dataset}_{job.first}-*.root"):
        last = path.stem.rpartition("-")[2]
        if last.isdecimal() and int(last) < job.first + job.events - 1:
            path.unlink()


def _refuse_change(out: Path, what: str, before: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    for key in sorted(before.keys() | now.keys()):
        if before.get(key) != now.get(key):
            cause = f"with {key} = {before.get(key)}, not {now.get(key)}"
            if key == "lhe_digest":
                cause = "from another Les Houches file" if before.get(key) else "without a Les Houches file"
            elif key.endswith("_card"):
                cause = f"with another {key.replace('_', ' ').replace('delphes', 'Delphes')}"
            raise ConfigError(
                f"{out}: {what} were made {cause}. Ask for the same again, or choose another folder."
            )


def _flat(settings: Mapping[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= {f"{key}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {key: value}
    return flat


def _generator_version() -> str | None:
    try:
        return version("pythia8mc")
    except PackageNotFoundError:
        return None
