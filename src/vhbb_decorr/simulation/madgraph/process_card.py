"""A process card: a script for MadGraph, reduced to what makes leading-order events and needs no network."""

import hashlib
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from vhbb_decorr.foundation.errors import AnalysisWarning, ConfigError

SCRIPT = "script.mg5"
EVENTS = Path("process/Events/run_01/unweighted_events.lhe.gz")

# These come first in every script, and hold whatever the installation's own configuration says.
_OFFLINE = {"auto_update": 0, "automatic_html_opening": False, "notification_center": False, "run_mode": 0}
_CONFIGURATION = "process/Cards/me5_configuration.txt"  # the one that madevent reads last
_OF_THE_MACHINE = {*_OFFLINE, "nb_core"}
_OF_THE_JOB = {"nevents", "iseed", "ebeam", "ebeam1", "ebeam2", "lhc", "use_syst", "event_norm", "gridpack"}
_SHORTCUTS = {"no_parton_cut", "fixed_scale"}  # accepted, but not named so in the cards
_STAGES = re.compile(r"(output|launch|done|exit|quit|0|(shower|detector|analysis) ?=|\w+ ?= ?off$)", re.I)
_MERGING = "merges jet multiplicities, which simulate does not do. Generate one multiplicity"
_REFUSED = [
    (re.compile(r"(generate|add process) .*\[", re.I), "asks for loops, but the chain is at leading order"),
    (
        re.compile(r"set .*lha(pdf|id)", re.I),
        "needs LHAPDF, which downloads its sets. Use a built-in pdlabel",
    ),
    (re.compile(r"set .*\b(ickkw|xqcut|ktdurham|ptlund)[ =]+[0.]*[1-9]", re.I), _MERGING),
    (re.compile(r"set .*\bscan\d*:", re.I), "is a scan. Give each point a card of its own"),
]


@dataclass(frozen=True)
class ProcessCard:
    """The commands of a card, with the files that it names, so that a worker needs none of them."""

    source: str
    commands: list[str] = field(default_factory=list)  # up to `output`
    settings: list[tuple[str, str]] = field(default_factory=list)  # of the run and parameter cards
    models: list[str] = field(default_factory=list)
    files: dict[str, str] = field(default_factory=dict)

    @property
    def digest(self) -> str:
        """The same for cards that differ only in their comments and layout."""
        return hashlib.sha256(repr((self.commands, self.settings, self.files)).encode()).hexdigest()

    def inputs(self, folder: Path, events: int, seed: int, energy: float) -> dict[str, str]:
        """The files, by name, with which MadGraph works in `folder`. It starts at `SCRIPT`."""
        # Not `launch`, after which MadGraph 3.5 looks for updates whatever auto_update says.
        script = [
            *(f"set {key} {value} --no_save" for key, value in _OFFLINE.items()),
            *self.commands,
            "output process -nojpeg",
            *(f"shell echo {key} = {value} >> {_CONFIGURATION}" for key, value in _OFFLINE.items()),
            "shell process/bin/madevent run.txt",
        ]
        job = {"nevents": events, "iseed": seed, "ebeam": energy / 2, "use_syst": False}
        given = [(key, folder / value if key == "custom_fcts" else value) for key, value in self.settings]
        run = [
            "generate_events run_01",
            *(f"{stage}=OFF" for stage in ("shower", "detector", "analysis")),
            *(f"set {key} {value}" for key, value in [*given, *job.items()]),
            "done",
        ]
        return self.files | {SCRIPT: "\n".join(script) + "\n", "run.txt": "\n".join(run) + "\n"}

    def check_applied(self, header: str) -> None:
        """MadGraph passes over a setting that it cannot use, so compare with the header of its events."""
        used = _values_in(header)
        for key, value in dict(self.settings).items():
            if key not in _SHORTCUTS and not (key in used and _same(value, used[key])):
                raise ConfigError(
                    f"{self.source}: MadGraph did not apply 'set {key} {value}'. Check the line."
                )
        if used.get("ickkw", "0").strip() != "0":  # its default for processes with different numbers of jets
            raise ConfigError(f"{self.source}: {_MERGING}.")


def _values_in(header: str) -> dict[str, str]:
    """The run card's values by name, and the parameter card's by name and by block and index."""
    used = {
        key: value for value, key in re.findall(r"(?m)^([^#!\n]*?)\s*= *(\w+) *(?:[!#]|$)", header.lower())
    }
    block = ""
    for line in header.lower().partition("<slha>")[2].partition("</slha>")[0].splitlines():
        words, names = (part.split() for part in line.partition("#")[::2])
        if words[:1] == ["block"]:
            block = words[1]
        elif words:
            *indices, value = words if words[0] == "decay" else [block, *words]
            place = " ".join(indices)
            used |= dict.fromkeys([place, place.replace("decay", "width"), *names[:1]], value)
    return used


def _same(asked: str, used: str) -> bool:
    """Only a number can be compared: MadGraph rewrites the other values."""
    try:
        number = float(used)
    except ValueError:
        return True
    try:
        return asked.lower() == "auto" or abs(float(asked.lower().replace("d", "e")) - number) <= 1e-5 * abs(
            number
        )
    except ValueError:
        return False


def read_process_card(path: Path) -> ProcessCard:
    """Raises a ConfigError for a line that is neither applied nor replaced by the job's own."""
    lines = list(_commands(read_text(path)))
    processes = [i for i, line in enumerate(lines) if line.startswith(("generate ", "add process "))]
    if not processes:
        raise ConfigError(f"{path}: has no 'generate' line, so it is not a process card for MadGraph.")
    launches = [i for i, line in enumerate(lines) if line.split()[0] == "launch"] or [processes[-1]]
    if len(launches) > 1 or processes[-1] > launches[0] or sum(x.startswith("generate ") for x in lines) > 1:
        raise ConfigError(f"{path}: describes more than one run. Give each a card of its own.")

    card, replaced = ProcessCard(str(path)), []
    for index, line in enumerate(lines):
        for pattern, reason in _REFUSED:
            if pattern.match(line):
                raise ConfigError(f"{path}: '{line}' {reason}.")
        if line.startswith("set "):
            key, value = _setting(line)
            if key in _OF_THE_JOB:
                replaced.append(key)
            elif key in _OF_THE_MACHINE:
                continue
            elif index < launches[0]:
                card.commands.append(f"{line} --no_save")
            elif key == "custom_fcts":
                name = f"functions_{len(card.files)}.f"
                card.files[name] = read_text(path.parent / value)
                card.settings.append((key, name))
            else:
                card.settings.append((key, value))
        elif line.startswith("import model "):
            card.commands.append(_import(card, path, *line.split()[2:]))
        elif line.startswith(("define ", "generate ", "add process ")):
            card.commands.append(line)
        elif not _STAGES.match(line):
            raise ConfigError(
                f"{path}: simulate cannot use '{line}'. A card may have 'import model', 'define', 'generate', "
                "'add process' and 'set' lines."
            )
    if replaced:
        message = f"{path}: its {', '.join(replaced)} are replaced by what simulate is asked for."
        warnings.warn(message, AnalysisWarning, stacklevel=2)
    return card


def read_text(path: Path) -> str:
    """A card's text, from any editor."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise ConfigError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    return "\n".join(raw.decode(encoding, errors="replace").splitlines()) + "\n"


def _commands(text: str) -> Iterator[str]:
    for line in re.split(r"[\n;]", re.sub(r"#.*", "", text).replace("\\\n", "")):
        if words := line.split():
            yield " ".join(words)


def _setting(line: str) -> tuple[str, str]:
    """The key of a parameter includes its indices, as in 'mass 25'."""
    text = re.sub(r"^set ((run|param)_card )?", "", line).replace("=", " ")
    key, *values = text.split() or [""]
    while len(values) > 1 and values[0].isdecimal():
        key += f" {values.pop(0)}"
    return key.lower(), " ".join(values)


def _import(card: ProcessCard, path: Path, model: str, *options: str) -> str:
    """A model is a folder, beside the card or in MadGraph's own, and may be followed by -RESTRICTION."""
    for name in (model, model.rpartition("-")[0]):
        if name and (folder := (path.parent / name).resolve()).is_dir():
            card.models.append(str(folder))
            return " ".join(["import model", f"{folder}{model.removeprefix(name)}", *options])
    card.models.append(model.rpartition("-")[0] or model)
    return " ".join(["import model", model, *options])
