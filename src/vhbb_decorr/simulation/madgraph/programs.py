"""Where MadGraph and Delphes are, and how they run without outliving their job."""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from vhbb_decorr.config.simulation_settings import MadGraphSettings
from vhbb_decorr.foundation.atomic import writing
from vhbb_decorr.foundation.errors import ConfigError

INSTALL_SCRIPT = Path(__file__).with_name("install_madgraph.sh")
_ATLAS_CARD = "delphes_card_ATLAS.tcl"
_LOG_LINES = 30
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
# Its input closes when the job ends or its worker is killed. It then stops the programs and clears up.
_GUARD = 'trap "" TERM; read -r _; kill -TERM 0; rm -rf "$1" || { sleep 2; rm -rf "$1"; }'


@dataclass(frozen=True)
class Programs:
    """The two executables. Pythia is inside the second."""

    madgraph: Path
    delphes: Path

    def atlas_card(self) -> Path:
        """Beside the executable in Delphes's source tree, and beside its folder in an installation."""
        folder = self.delphes.resolve().parent
        for home in (folder, folder.parent, folder.parent / "share" / "Delphes"):
            if (card := home / "cards" / _ATLAS_CARD).is_file():
                return card
        raise ConfigError(
            f"{self.delphes}: has no cards/{_ATLAS_CARD} beside it. Give the card as "
            "simulation.madgraph.delphes_card in the config."
        )

    def require_model(self, model: str) -> None:
        """MadGraph would download a model that it lacks."""
        folder = self.madgraph.resolve().parent.parent / "models"
        if model != "sm" and not (folder / model).is_dir():
            raise ConfigError(
                f"MadGraph has no model '{model}' in {folder}, and simulate downloads none. Put it there, or "
                "import it by its path, here and on every worker."
            )


def find_programs(settings: MadGraphSettings) -> Programs:
    """The executables that the config names, or else those on PATH."""
    return Programs(
        _executable("mg5_aMC", "mg5_amc", settings.mg5_amc),
        _executable("DelphesPythia8", "delphes_pythia8", settings.delphes_pythia8),
    )


def _executable(name: str, key: str, given: Path | None) -> Path:
    if found := shutil.which(given or name):
        return Path(found).absolute()
    fault = f"simulation.madgraph.{key}: {given} is not an executable" if given else f"{name} is not on PATH"
    raise ConfigError(
        f"{fault}. The madgraph back end needs MadGraph, and Delphes built with Pythia 8, here and on every "
        f"worker. Install them with `sh {shlex.quote(str(INSTALL_SCRIPT))} DIR` and put DIR/bin on PATH, or "
        f"give the path of your {name} as simulation.madgraph.{key} in the config."
    )


@dataclass(frozen=True)
class Workplace:
    """A scratch folder, and the process group of the programs that work in it."""

    folder: Path
    group: int

    def run(self, inputs: Mapping[str, str], program: Path, *arguments: str) -> tuple[bool, str]:
        """Write the input files and run. Returns whether the program ended well, and the end of its output."""
        for name, text in inputs.items():
            with writing(self.folder / name):
                (self.folder / name).write_text(text, encoding="utf-8")
        # MadGraph's order of diagrams, and so its events, must not depend on Python's hashes.
        environment = os.environ | {"PYTHONHASHSEED": "0"}
        with (self.folder / "log.txt").open("w+", errors="replace") as log:
            try:
                code = subprocess.call(
                    [program, *arguments],
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    cwd=self.folder,
                    env=environment,
                    process_group=self.group,
                )
            except OSError as error:
                raise ConfigError(f"{program}: cannot be started ({error.strerror}).") from None
            log.seek(0)
            lines = [_COLOUR.sub("", line).rstrip() for line in log if line.strip()]
        return code == 0, "\n".join(f"  {line}" for line in lines[-_LOG_LINES:])


@contextmanager
def workplace() -> Iterator[Workplace]:
    """Nothing of it is left afterwards, even if this process is killed."""
    folder = tempfile.mkdtemp(prefix="vhbb_madgraph_")
    command = ["sh", "-c", _GUARD, "guard", folder]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, process_group=0
    ) as guard:
        yield Workplace(Path(folder), guard.pid)
