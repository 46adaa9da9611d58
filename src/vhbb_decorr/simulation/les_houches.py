"""Les Houches event files, plain or gzipped, read as a stream.

Pythia never sees the user's file. Each job gets a bare extract of its own events, so no event is used
twice, no worker needs the file, and a fault is found at once, with its line number.
"""

import gzip
import hashlib
import io
import math
import re
import warnings
import zlib
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice, takewhile
from pathlib import Path

import awkward as ak
import numpy as np

from vhbb_decorr.foundation.errors import AnalysisWarning, InputError

Row = tuple[float, ...]

_TAG = re.compile(
    r"(?:</\w+>\s*)?<(init\b|event\b|eventgroup\b|/LesHouchesEvents|!--|!\[CDATA\[)",
    re.IGNORECASE,
)
_SECTION_ENDS = {"!--": "-->", "![cdata[": "]]>"}
_FORTRAN_EXPONENT = str.maketrans("dD", "ee")
_PROTON, _BOTTOM, _TOP, _GLUON, _Z, _W, _HIGGS = 2212, 5, 6, 21, 23, 24, 25
# MadGraph's run card: ickkw is 1 for MLM, 3 for FxFx and 4 for UNLOPS; the two cuts ask for CKKW-L.
_MERGING = re.compile(r"([-+.\ded]+)\s*=\s*(ickkw|ktdurham|ptlund)\b", re.IGNORECASE)
_CLUSTERED = re.compile(r"<clustering\b|<scales\b.*pt_clust")


@dataclass(frozen=True)
class Extract:
    """One job's events as a Les Houches file. In place of its weight, each carries its position."""

    source: str
    text: str
    weights: np.ndarray
    forced_boson: int | None

    @staticmethod
    def positions(carried: np.ndarray) -> np.ndarray:
        """Which events came out of Pythia, which drops without a word those that it cannot shower."""
        return np.rint(carried).astype(np.int64) - 1


@dataclass(frozen=True)
class LesHouchesFile:
    """What one pass through a file found."""

    path: Path
    events: int
    boson: int  # 23 or 24
    undecayed: bool  # whether every event leaves that boson, and no other resonance, to Pythia
    cross_section: float  # pb, before any decay that we force
    cross_section_error: float
    energy: float
    digest: str  # of the numbers, so that gzipping or renaming the file changes nothing

    def extracts(self, sizes: list[int]) -> Iterator[Extract]:
        """Consecutive runs of events, from the file's start."""
        with closing(_blocks(self.path)) as blocks:
            beams = next(blocks)[0]
            for size in sizes:
                events = list(islice(blocks, size))
                if len(events) < size:
                    raise InputError(f"{self.path}: changed while it was read. Run the command again.")
                weights = np.array([event[0][2] for event in events])
                forced = self.boson if self.undecayed else None
                yield Extract(str(self.path), _numbered(beams, events), weights, forced)


@dataclass(frozen=True)
class GeneratorOutput:
    """All of a file that a job's own generator wrote, whatever its process."""

    header: str
    numbered: str  # the file, with positions for weights as in an `Extract`
    weights: np.ndarray
    outgoing: ak.Array  # the hard process's final particles, as in NanoAOD's LHEPart
    cross_section: float
    cross_section_error: float


def read_output(path: Path) -> GeneratorOutput:
    """The header is kept, because it tells Pythia of a model's new particles."""
    with path.open("rb") as raw, gzip.open(raw, "rt", errors="replace") as lines:
        header = "".join(takewhile(lambda line: not line.startswith("<init>"), islice(lines, 1, None)))
    (beams, *processes), *events = _blocks(path)
    if not events:
        raise InputError("The generator wrote no events. Check that the card's cuts leave some.")
    final = [[row for row in event[1:] if row[1] == 1] for event in events]
    pdg, px, py, pz, mass = np.array([row for rows in final for row in rows]).T[[0, 6, 7, 8, 10]]
    pt = np.hypot(px, py)
    momenta = {
        "pt": pt,
        "eta": np.arcsinh(pz / np.maximum(pt, 1e-9)),
        "phi": np.arctan2(py, px),
        "mass": mass,
    }
    fields = {name: values.astype(np.float32) for name, values in momenta.items()}
    return GeneratorOutput(
        header,
        _numbered(beams, events, header),
        np.array([event[0][2] for event in events]),
        ak.unflatten(ak.zip(fields | {"pdgId": pdg.astype(np.int32)}), [len(rows) for rows in final]),
        sum(row[0] for row in processes),
        math.hypot(*(row[1] for row in processes)),
    )


def survey(path: Path) -> LesHouchesFile:
    """Check the whole file, and find its boson and cross section."""
    bosons: Counter[int | None] = Counter()
    undecayed, total, squares, digest = True, 0.0, 0.0, hashlib.sha256()
    content = _HardProcess()
    with closing(_blocks(path)) as blocks:
        init = next(blocks)
        digest.update(repr(init).encode())
        for header, *particles in blocks:
            digest.update(np.array([*header, *(x for row in particles for x in row)]).tobytes())
            total += header[2]
            squares += header[2] ** 2
            bosons[_boson(particles)] += 1
            content.add(int(header[1]), particles)
            resonances = [abs(p[0]) for p in particles if p[1] == 1 and abs(p[0]) in (_TOP, _Z, _W)]
            undecayed &= resonances in ([_Z], [_W])
    if not bosons:
        raise InputError(f"{path}: holds no events. Check the generator's log.")
    (boson, events), *others = bosons.most_common()
    if boson is None or others:
        raise InputError(
            f"{path}: is not a V + bb sample: of its {bosons.total()} events, {bosons[_Z]} have one Z, "
            f"{bosons[_W]} have one W, and {bosons[None]} have no boson or several. "
            "Give one file for each boson."
        )
    if init[0][:2] != (_PROTON, _PROTON):
        raise InputError(f"{path}: its beams are not protons. Generate it for proton-proton collisions.")
    if total <= 1e-9 * math.sqrt(squares):
        raise InputError(
            f"{path}: its weights sum to {total:.3g}, so it cannot be normalised. Use more events."
        )
    with closing(_lines(path)) as lines:
        content.check(path, (line for _, line in lines))
    mean_error = math.sqrt(max(squares - total**2 / events, 0)) / events
    cross_section, error = _cross_section(path, init, total, total / events, mean_error)
    energy = 2 * math.sqrt(init[0][2] * init[0][3])
    return LesHouchesFile(path, events, boson, undecayed, cross_section, error, energy, digest.hexdigest())


class _HardProcess:
    """Whether a file holds V + bb events that a plain shower turns into a right sample."""

    def __init__(self) -> None:
        self._events = self._with_bottom = 0
        self._fewest_partons: dict[int, int] = {}

    def add(self, process: int, particles: list[Row]) -> None:
        outgoing = [abs(particle[0]) for particle in particles if particle[1] == 1]
        partons = sum(code <= _BOTTOM or code == _GLUON for code in outgoing)
        self._events += 1
        self._with_bottom += _BOTTOM in outgoing
        self._fewest_partons[process] = min(partons, self._fewest_partons.get(process, partons))

    def check(self, path: Path, lines: Iterable[str]) -> None:
        faults = []
        if not self._with_bottom:
            faults.append(f"none of its {self._events} events has an outgoing b quark")
        if sign := _sign_of_merging(lines):
            faults.append(
                f"it was made for jet merging ({sign}), which simulate does not do, so its cross section and "
                "its jets would be counted more than once"
            )
        if faults:
            raise InputError(
                f"{path}: {'; and '.join(faults)}. Generate V + bb at one multiplicity and without merging, "
                "as in 'p p > z b b~', or leave out --lhe to take b quarks from the shower."
            )
        if self._with_bottom < self._events:
            _warn(
                f"{path}: only {self._with_bottom} of its {self._events} events have an outgoing b quark. All "
                "become the V + bb dataset, with the whole file's cross section and the K-factor for V + bb."
            )
        if len(counts := sorted(set(self._fewest_partons.values()))) > 1:
            _warn(
                f"{path}: adds up processes with {', '.join(map(str, counts))} outgoing partons. If it was "
                "made for jet merging, which simulate does not do, the yield is too high."
            )


def _sign_of_merging(lines: Iterable[str]) -> str | None:
    """From the header and the first event."""
    for line in lines:
        if (setting := _MERGING.match(line)) and re.match(r"\+?[0.]*[1-9]", setting[1]):
            return f"{setting[2]} = {setting[1]}"
        if _CLUSTERED.match(line):
            return "its events carry clustering scales"
        if line.startswith("</event"):
            break
    return None


def _warn(message: str) -> None:
    warnings.warn(message, AnalysisWarning, stacklevel=4)


def _boson(particles: list[Row]) -> int | None:
    listed = [int(abs(p[0])) for p in particles if abs(p[0]) in (_Z, _W, _HIGGS)]
    if listed:
        return listed[0] if listed in ([_Z], [_W]) else None
    leptons = [abs(p[0]) for p in particles if 11 <= abs(p[0]) <= 16]  # a boson far off shell is not listed
    return None if len(leptons) != 2 else _Z if leptons[0] == leptons[1] else _W


def _cross_section(
    path: Path, init: list[Row], total: float, mean: float, error: float
) -> tuple[float, float]:
    strategy, processes = abs(init[0][8]), init[1:]
    if strategy not in (1, 2, 3, 4) or (strategy < 3 and len(processes) > 1):
        raise InputError(
            f"{path}: IDWTUP = {init[0][8]:g} with {len(processes)} processes does not say how to mix its "
            "events. Have the generator write IDWTUP = ±3 or ±4."
        )
    stated, stated_error = sum(row[0] for row in processes), math.hypot(*(row[1] for row in processes))
    if strategy in (2, 3):  # the weights are relative
        if stated <= 0:
            raise InputError(f"{path}: its <init> block gives no cross section. Write it there, in pb.")
        return stated, stated_error
    # The standard makes the mean weight the cross section; MadGraph's `event_norm = sum` makes it their sum.
    tolerance = (0.01 + 4 * error / mean) * stated
    if min(abs(mean - stated), abs(total - stated)) < tolerance:
        return stated, stated_error
    if stated > 0:
        _warn(
            f"{path}: its <init> block says {stated:.5g} pb, but its mean weight is {mean:.5g} pb. The mean "
            f"is used, as IDWTUP = {init[0][8]:g} demands. If that is wrong, correct `xsec` in the fileset."
        )
    return mean, error


def _line(row: Row) -> str:
    return " ".join(f"{value:.15g}" for value in row) + "\n"


def _numbered(beams: Row, events: list[list[Row]], header: str = "") -> str:
    # Strategy 4 makes Pythia take every event once, whatever its weight.
    init = f"<init>\n{_line((*beams[:8], 4, 1))}1 0 1 1\n</init>\n"
    text = "".join(_event_text(event, position) for position, event in enumerate(events))
    return f'<LesHouchesEvents version="1.0">\n{header}{init}{text}</LesHouchesEvents>\n'


def _event_text(event: list[Row], position: int) -> str:
    count, _, _, *scales = event[0]
    return f"<event>\n{''.join(map(_line, [(count, 1, position + 1, *scales), *event[1:]]))}</event>\n"


def _blocks(path: Path) -> Generator[list[Row], None, None]:
    """The numbers of the <init> block, then those of each event."""
    with closing(_lines(path)) as lines:
        yield from _parse(path, lines)


def _parse(path: Path, lines: Iterator[tuple[int, str]]) -> Iterator[list[Row]]:
    started = False
    for number, line in lines:
        found = _TAG.match(line)
        tag = found[1].lower() if found else ""
        if tag in _SECTION_ENDS and _SECTION_ENDS[tag] not in line:
            for _, text in lines:
                if _SECTION_ENDS[tag] in text:
                    break
        elif tag == "init" and not started:
            started = True
            beams = _row(path, lines, 10)
            yield [beams, *(_row(path, lines, 4) for _ in range(int(beams[9])))]
        elif tag == "event" and started:
            header = _row(path, lines, 6)
            yield [header, *(_row(path, lines, 13) for _ in range(int(header[0])))]
        elif tag == "eventgroup" and started:
            raise InputError(f"{path}, line {number}: fixed-order event groups cannot be showered.")
        elif tag == "/leshouchesevents" and started:
            if any(re.match(r"<(init|event)\b", text) for _, text in lines):
                raise InputError(
                    f"{path}: more events follow its end, as when files are joined with `cat`. Merge them "
                    "with the generator's own tool, which also combines their cross sections."
                )
            return
    if started:
        raise InputError(f"{path}: ends without </LesHouchesEvents>, so it is cut short. Copy it again.")
    raise InputError(f"{path}: has no <init> block, so it is not a Les Houches event file. Check the path.")


def _row(path: Path, lines: Iterator[tuple[int, str]], length: int) -> Row:
    number, line = next(((n, text) for n, text in lines if not text.startswith("#")), (None, ""))
    if number is None:
        raise InputError(f"{path}: ends within an event, so it is cut short. Copy it again.")
    try:
        row = tuple(map(float, line.translate(_FORTRAN_EXPONENT).split()[:length]))
    except ValueError:
        row = ()
    if len(row) < length or not math.isfinite(sum(row)):
        raise InputError(
            f"{path}, line {number}: expected {length} finite numbers but found {line[:60]!r}. "
            "The file is damaged or cut short: copy or generate it again."
        )
    return row


def _lines(path: Path) -> Generator[tuple[int, str], None, None]:
    try:
        with path.open("rb") as raw:
            stream = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            encoding = "utf-16" if stream.peek(2)[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
            with io.TextIOWrapper(stream, encoding, errors="replace") as text:
                for number, line in enumerate(text, 1):
                    if stripped := line.strip():
                        yield number, stripped
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"{path}: cannot be read ({cause}). Check the path, or copy the file again."
        ) from None
