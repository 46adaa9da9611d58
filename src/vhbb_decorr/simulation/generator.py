"""Pythia 8 at work: one seeded run, from its commands to generator-level events."""

import math
import os
import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np
import pythia8mc

from vhbb_decorr.config.simulation_settings import SimulationSettings
from vhbb_decorr.foundation.errors import ConfigError, InputError
from vhbb_decorr.simulation.detector import truth_of
from vhbb_decorr.simulation.processes import PROCESSES, Process, has_two_b_quarks

_BATCH = {False: 1000, True: 200}  # events at a time, without and with multiple interactions
_MIN_JET_PT = 8.0  # well below the stored jets', which the detector may smear upward
_MAX_PARTICLE_ETA = 4.9
_PB_PER_MB = 1e9
_COMMON = (
    "Print:quiet = on",
    "Random:setSeed = on",
    # Decays that change no jet cost a fifth of the time.
    "111:mayDecay = off",
    "ParticleDecays:limitTau0 = on",
)


@dataclass(frozen=True)
class Generated:
    """The events of one run and what Pythia knows of their rate."""

    truth: ak.Array
    weights: np.ndarray
    trials: int
    cross_section: float  # pb, with forced decays and filters; of use for Pythia's own processes only
    cross_section_error: float
    open_fractions: dict[int, float]  # the branching ratios left open, by the boson's PDG code


class _Hooks(pythia8mc.UserHooks):
    """Filters each event before the costly steps, and clusters its jets while Pythia still holds it."""

    def __init__(self, event: Any, process: Process, settings: SimulationSettings, seed: int) -> None:
        super().__init__()
        self._event, self._process, self._cut = event, process, settings.min_boson_pt
        self._random = random.Random(seed)
        anti_kt, visible_particles, true_masses = -1, 2, 2
        self.finder = pythia8mc.SlowJet(
            anti_kt, settings.jet_radius, _MIN_JET_PT, _MAX_PARTICLE_ETA, visible_particles, true_masses
        )
        self.weights: list[float] = []
        self.jets: list[list[tuple[float, float, float, float]]] = []

    def onBeginEvent(self) -> None:
        self.weights.append(1.0)
        self.jets.append([])

    def canVetoProcessLevel(self) -> bool:
        return self._process.chance is not None

    def doVetoProcessLevel(self, hard: Any) -> bool:
        assert self._process.chance is not None
        chance = self._process.chance([p for p in hard.particles() if p.isFinal()], self._cut)
        if self._random.random() >= chance:
            return True
        self.weights[-1] = 1 / chance
        return False

    def canVetoPartonLevelEarly(self) -> bool:
        return self._process.b_from_shower

    def doVetoPartonLevelEarly(self, showered: Any) -> bool:
        return not has_two_b_quarks(showered.particles())

    def onEndEvent(self, status: Any) -> None:
        self.finder.analyze(self._event)
        momenta = map(self.finder.p, range(self.finder.sizeJet()))
        self.jets[-1] = [(p.pT(), p.eta(), p.phi(), max(p.mCalc(), 0.0)) for p in momenta]


def generate(
    process: Process, events: int, seed: int, settings: SimulationSettings, commands: Sequence[str] = ()
) -> Generated:
    """Run Pythia until `events` events have passed the process's filters, or its input ends."""
    with _without_banners():
        pythia = _configured([*process.commands, *commands], process, seed, settings)
        hooks = _Hooks(pythia.event, process, settings, seed)
        pythia.setUserHooksPtr(hooks)
        ready = pythia.init()
        hooks.finder.analyze(pythia.event)
    if not ready:
        raise ConfigError(
            "Pythia could not start. Check simulation.pythia in the config, the beams of a Les Houches "
            "file, and that PYTHIA8DATA does not point at another Pythia's data."
        )

    parts: list[ak.Array] = []
    weights: list[np.ndarray] = []
    while (missing := events - sum(map(len, weights))) and not pythia.infoPython().atEndOfFile():
        hooks.weights, hooks.jets = [], []
        batch = pythia.nextBatch(min(missing, _BATCH[settings.multiple_interactions]), "none")
        whole = ~ak.to_numpy(ak.is_none(batch))
        if not whole.any():
            if len(batch) >= 10 and not pythia.infoPython().atEndOfFile():
                raise InputError(
                    f"Pythia failed on {len(batch)} events in a row. Check simulation.pythia in the config, "
                    "and the momenta and colours in a Les Houches file."
                )
            continue
        batch = ak.drop_none(batch, axis=0)
        parts.append(truth_of(batch.prt, _jet_array(hooks.jets)[whole], settings.jet_radius))
        weights.append(ak.to_numpy(batch["info", "weights"][:, 0]) * np.array(hooks.weights)[whole])
    if not parts:
        raise InputError("Pythia could shower none of the events. Check their momenta and colours.")
    return _with_rate(ak.concatenate(parts), np.concatenate(weights), pythia)


def _with_rate(truth: ak.Array, weights: np.ndarray, pythia: Any) -> Generated:
    # Pythia's estimate has the open decay channels and counts vetoed events, but knows no weights.
    info = pythia.infoPython()
    cross_section = info.sigmaGen() * _PB_PER_MB * weights.mean()
    spread = weights.std() / weights.mean() / math.sqrt(len(weights))
    error = cross_section * math.hypot(info.sigmaErr() / info.sigmaGen(), spread)
    fractions = {boson: pythia.particleData.resOpenFrac(boson) for boson in (23, 24)}
    return Generated(truth, weights, info.nTried(), cross_section, error, fractions)


def _configured(commands: list[str], process: Process, seed: int, settings: SimulationSettings) -> Any:
    pythia = pythia8mc.Pythia("", False)
    commands += [
        f"Random:seed = {seed}",
        f"Beams:eCM = {settings.energy}",
        f"PartonLevel:MPI = {settings.multiple_interactions}",
    ]
    if process.cuts_pt_hat:
        commands.append(f"PhaseSpace:pTHatMin = {settings.min_boson_pt}")
    for command in (*_COMMON, *commands):
        if not pythia.readString(command):
            raise ConfigError(
                f"Pythia refuses '{command}'. Unset PYTHIA8DATA if it points at another Pythia's data."
            )
    for key, value in settings.tuning().items():
        _tune(pythia, key, value)
    return pythia


def check_tune(settings: SimulationSettings) -> None:
    """Raise a ConfigError unless Pythia takes all of `settings.pythia` as it stands."""
    with _without_banners():
        _configured([], PROCESSES["ZH"], 1, settings)


def _tune(pythia: Any, key: str, value: float) -> None:
    known = pythia.settings
    kinds: list[tuple[Callable[[str], bool], Callable[[str], Any]]] = [
        (known.isFlag, known.flag),
        (known.isMode, known.mode),
        (known.isParm, known.parm),
        (known.isWord, known.word),
    ]
    read = next((read for is_kind, read in kinds if is_kind(key)), None)
    if read is None:
        raise ConfigError(f"simulation.pythia: Pythia has no setting '{key}'. Check the spelling.")
    # Pythia would move a value into the allowed range without a word.
    if not pythia.readString(f"{key} = {value}") or read(key) not in (value, str(value)):
        raise ConfigError(f"simulation.pythia: Pythia does not allow {value} for '{key}'. See its manual.")


def _jet_array(jets: list[list[tuple[float, float, float, float]]]) -> ak.Array:
    flat = np.array([jet for event in jets for jet in event], np.float32).reshape(-1, 4)
    fields = dict(zip(("pt", "eta", "phi", "mass"), flat.T.copy(), strict=True))
    return ak.unflatten(ak.zip(fields), [len(event) for event in jets])


@contextmanager
def _without_banners() -> Iterator[None]:
    """The C++ libraries greet on standard output, from every worker and through the progress bar."""
    with open(os.devnull, "w") as nowhere:  # noqa: PTH123
        saved = os.dup(1)
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            os.dup2(saved, 1)
            os.close(saved)
