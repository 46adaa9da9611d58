"""Real ROOT and CMS's Combine, as `.ci/peers` installs them. A test that asks for one is skipped without it.

def test_a_file(root, tmp_path):
    root.python("import ROOT; ROOT.RDataFrame(3).Define('x', '1.5').Snapshot('t', 'a.root')", cwd=tmp_path)
    root.run("hadd", "b.root", "a.root", cwd=tmp_path)

def test_a_card(combine, tmp_path):
    printed = combine.run("combine", "-M", "Significance", "datacard.txt", cwd=tmp_path)
"""

import os
import shlex
import shutil
import subprocess
import tempfile
import textwrap
from dataclasses import dataclass
from pathlib import Path

import pytest


@dataclass(frozen=True)
class Peers:
    """The conda environment that holds ROOT and Combine. It has its own Python, without our package."""

    prefix: Path

    @classmethod
    def with_program(cls, program):
        """The environment, or None unless it has this program."""
        prefix = Path(os.environ.get("VHBB_PEERS") or Path.home() / ".cache" / "vhbb-peers") / "root"
        return cls(prefix) if (prefix / "bin" / program).exists() and shutil.which("micromamba") else None

    def command(self, *words):
        """The command line that runs a program in the environment."""
        return ["micromamba", "run", "--prefix", str(self.prefix), *map(str, words)]

    def run(self, *words, cwd=None, timeout=600):
        """What a program writes to its standard output. If it fails, the error shows what it wrote."""
        environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
        done = subprocess.run(
            self.command(*words),
            cwd=cwd,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=timeout,
        )
        if done.returncode:
            shown = shlex.join(map(str, words))
            raise RuntimeError(
                f"{shown} ended with {done.returncode}:\n{done.stdout[-3000:]}\n{done.stderr:.3000}"
            )
        return done.stdout

    def python(self, code, *arguments, cwd=None):
        """Run Python code that may import ROOT. It finds the arguments in sys.argv[1:]."""
        with tempfile.TemporaryDirectory() as folder:
            (script := Path(folder) / "script.py").write_text(textwrap.dedent(code))
            return self.run("python", script, *arguments, cwd=cwd)

    def compile(self, source, program, *flags):
        """Build a C++ program against ROOT's libraries. `run` runs it."""
        line = 'exec "${CXX:-$(root-config --cxx)}" -O2 "$@" $(root-config --cflags --libs)'
        self.run("sh", "-c", line, "sh", source, "-o", program, *flags)


def _required(program):
    return Peers.with_program(program) or pytest.skip(f"{program} is not installed: run .ci/peers")


@pytest.fixture(scope="session")
def root():
    """ROOT, with PyROOT, hadd, hist2workspace and a C++ compiler."""
    return _required("root")


@pytest.fixture(scope="session")
def combine():
    """The same environment, with combine, text2workspace.py and combineCards.py."""
    return _required("combine")
