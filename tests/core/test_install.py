"""What an installation needs: its dependencies, and no folder that it may write to."""

import ast
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

import vhbb_decorr
import vhbb_methods
import vhbb_processors

ROOT = Path(__file__).parents[2]
NOBODY = 65534


def normal(name):
    return re.sub(r"[-_.]+", "-", re.match(r"[\w.-]+", name)[0]).lower()


def test_whatever_is_imported_is_required_by_the_package_or_by_an_extra_for_users():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [
        own for name, own in project["optional-dependencies"].items() if name not in ("test", "lint", "docs")
    ]
    required = {normal(line) for lines in (project["dependencies"], *extras) for line in lines}
    required |= {"distributed", "pydantic-core"}  # parts of dask and pydantic
    required |= {"dask-awkward"}  # imported only for a caller who hands over its arrays
    imported = {
        name.partition(".")[0]
        for folder in ("src", "processors", "plugins")
        for path in (ROOT / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Import | ast.ImportFrom)
        for name in ([node.module] if isinstance(node, ast.ImportFrom) else [a.name for a in node.names])
    }
    providers = packages_distributions()
    foreign = {name for name in imported - sys.stdlib_module_names if not name.startswith("vhbb_")}
    assert "numba" in foreign
    assert {name for name in foreign if not required & set(map(normal, providers.get(name, [name])))} == set()


PLUGIN = """
import numba
from vhbb_decorr import Method

@numba.njit(cache=True)
def double(x):
    return 2 * x
"""
# The process gives up root only once it runs, because Python itself may lie in root's home. It keeps the
# right to read there, and no other.
UNPRIVILEGED = f"""
import ctypes, os
if os.getuid() == 0:
    libc, read_anything = ctypes.CDLL(None), 1 << 2
    libc.prctl(8, 1, 0, 0, 0)
    os.setgroups([]), os.setgid({NOBODY}), os.setuid({NOBODY})
    libc.capset((ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)(read_anything, read_anything))
"""
SCRIPT = """
import numba, sys
import vhbb_processors.kernels, vhbb_processors.tagging, plugin
import matplotlib.figure
import vhbb_decorr
assert vhbb_decorr.__file__.startswith(sys.argv[1]) and os.getuid() != 0
assert plugin.double(2) == 4 and len(vhbb_decorr.event_keys(1, 1, [1, 2])) == 2
"""


@pytest.mark.skipif(sys.platform != "linux", reason="changes the user as Linux does")
def test_kernels_and_plots_work_where_neither_package_nor_home_is_writable():
    with tempfile.TemporaryDirectory() as folder:
        site, scratch = Path(folder, "site"), Path(folder, "tmp")
        for package in vhbb_decorr, vhbb_methods, vhbb_processors:
            skipped = shutil.ignore_patterns("__pycache__", "*.root")
            shutil.copytree(package.__path__[0], site / package.__name__, ignore=skipped)
        (site / "plugin.py").write_text(PLUGIN)
        for path in Path(folder), site, *site.rglob("*"):
            scratch.mkdir(exist_ok=True)
            path.chmod(0o555)
        scratch.chmod(0o1777)
        environment = {"HOME": str(site), "TMPDIR": str(scratch), "PYTHONPATH": str(site), "PATH": os.defpath}
        command = [sys.executable, "-c", UNPRIVILEGED + SCRIPT, str(site)]
        done = subprocess.run(command, env=environment, cwd=site, capture_output=True, text=True)
        assert done.returncode == 0 and "MPLCONFIGDIR" not in done.stderr, done.stderr
        (private,) = scratch.iterdir()
        assert private.stat().st_mode & 0o777 == 0o700
        assert {path.name.partition(".")[0] for path in private.rglob("*.nbi")} == {"plugin", "identity"}
