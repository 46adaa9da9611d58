"""One job: a range of one dataset's events, from its seed to the bytes of its file."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path, PurePosixPath

import awkward as ak
import numpy as np

from vhbb_decorr.config.simulation_settings import SimulationSettings
from vhbb_decorr.foundation.atomic import writing
from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.simulation.detector import reconstruct
from vhbb_decorr.simulation.les_houches import Extract
from vhbb_decorr.simulation.nanoaod import encode
from vhbb_decorr.simulation.processes import FORCED_DECAYS, Process

# An event number is seed, process code and position side by side, in 31 + 4 + 28 bits.
MAX_SEED = 2**31 - 1
MAX_EVENTS = 2**28
_PYTHIA_SEEDS = 900_000_000


def require_generator() -> None:
    """Raise a ConfigError that says what to install, unless Pythia can be imported."""
    try:
        import_module("pythia8mc")
    except ImportError as error:
        raise ConfigError(
            f"simulate needs Pythia 8, which cannot be imported ({error}). Install the extra "
            "vhbb-decorr[sim], here and on every worker: `pip install '.[sim]'` in the source folder, "
            "or `pip install pythia8mc==8.317.2`."
        ) from None


@dataclass(frozen=True)
class Job:
    """Events `first` to `first + events - 1` of a dataset."""

    dataset: str
    process: Process
    seed: int
    index: int
    first: int
    events: int

    @property
    def path(self) -> PurePosixPath:
        return PurePosixPath(self.dataset, f"{self.dataset}_{self.first}-{self.first + self.events - 1}.root")

    @property
    def pythia_seed(self) -> int:
        """Consecutive within a dataset, so that no two of its jobs can repeat each other."""
        start = int(np.random.SeedSequence([self.seed, self.process.code]).generate_state(1, np.uint64)[0])
        return 1 + (start + self.index) % _PYTHIA_SEEDS  # 0 would mean the clock

    def event_numbers(self, positions: np.ndarray) -> np.ndarray:
        return (self.seed << 32 | self.process.code << 28) + self.first + positions.astype(np.int64)


def run_job(job: Job, settings: SimulationSettings, extract: Extract | None = None) -> bytes:
    """Generate the job's events, or shower those of `extract`, and return their ROOT file."""
    require_generator()
    from vhbb_decorr.simulation.generator import generate

    record: dict[str, float] = {"requested": job.events}
    if extract is None:
        made = generate(job.process, job.events, job.pythia_seed, settings)
        positions, weights = np.arange(job.events), made.weights
        record |= {"trials": made.trials, "xsec": made.cross_section, "xsec_error": made.cross_section_error}
    else:
        with _as_input(extract, job) as commands:
            made = generate(job.process, job.events, job.pythia_seed, settings, commands)
        positions = extract.positions(made.weights)
        weights = extract.weights[positions]
        record["branching_ratio"] = made.open_fractions.get(extract.forced_boson or 0, 1.0)
    record["events"] = len(positions)

    rng = np.random.default_rng([job.seed, job.process.code, job.index])
    collections = reconstruct(made.truth, settings.detector, rng)
    collections |= dict(zip(made.truth.fields, ak.unzip(made.truth), strict=True))
    return encode(job.process.run, job.event_numbers(positions), job.index + 1, weights, collections, record)


@contextmanager
def _as_input(extract: Extract, job: Job) -> Iterator[list[str]]:
    """The commands that make Pythia read `extract`."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "events.lhe")
        with writing(path):
            path.write_text(extract.text, encoding="ascii")
        decays = FORCED_DECAYS[extract.forced_boson] if extract.forced_boson else ()
        try:
            yield ["Beams:frameType = 4", f"Beams:LHEF = {path}", *decays]
        except InputError as error:
            where = f"events {job.first + 1} to {job.first + job.events}"
            raise InputError(f"{extract.source}, {where}: {error}") from None
