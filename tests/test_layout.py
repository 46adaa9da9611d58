"""The import rules of docs/architecture.md."""

import ast
import doctest
import graphlib
import re
from pathlib import Path

import pytest

import vhbb_decorr
import vhbb_processors
from tests.conftest import QUICK_FILES
from vhbb_decorr.foundation import expressions

ROOT = Path(__file__).parent.parent
CORE = ROOT / "src/vhbb_decorr"

_TABLE = (ROOT / "docs/architecture.md").read_text(encoding="utf-8").partition("| folder | job |")[2]
LAYERS = re.findall(r"`(\w+)/`", _TABLE.partition("\n\n")[0])[::-1]


def imported(path):
    """The dotted name of everything that is imported, also inside functions and for annotations."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imports(*folders):
    paths = [path for folder in folders for path in folder.rglob("*.py")]
    assert paths
    return [(path.name, name) for path in paths for name in imported(path)]


def test_the_core_imports_no_processor_and_no_method():
    assert [
        found for found in imports(CORE) if found[1].startswith(("vhbb_processors", "vhbb_methods"))
    ] == []


@pytest.mark.parametrize("folder", ["processors", "plugins", "examples/method_plugin", "examples/two_lepton"])
def test_plugins_use_public_names_only(folder):
    others = [
        package
        for package in (vhbb_decorr, vhbb_processors)
        if not (ROOT / folder / package.__name__).exists()
    ]
    public = {f"{package.__name__}.{name}" for package in others for name in package.__all__}
    used = {name for _, name in imports(ROOT / folder) if name.startswith(tuple(p.__name__ for p in others))}
    assert used and used <= public


def core_imports():
    """For each module of the core, the modules of the core that it imports."""
    modules = {".".join(path.relative_to(CORE).with_suffix("").parts): path for path in CORE.rglob("*.py")}
    found = {}
    for module, path in modules.items():
        names = {
            name.removeprefix("vhbb_decorr.") for name in imported(path) if name.startswith("vhbb_decorr.")
        }
        found[module] = {own for name in names for own in (name, name.rpartition(".")[0]) if own in modules}
    return found


def test_imports_point_down():
    assert sorted(path.parent.name for path in CORE.glob("*/__init__.py")) == sorted(LAYERS)
    assert sorted(path.name for path in CORE.glob("*.py")) == ["__init__.py", "__main__.py"]
    upward = [
        (module, other)
        for module, others in core_imports().items()
        for other in others
        if "." in module and LAYERS.index(other.partition(".")[0]) > LAYERS.index(module.partition(".")[0])
    ]
    assert upward == []


def test_only_the_commands_import_the_package_by_its_public_names():
    public = {f"vhbb_decorr.{name}" for name in vhbb_decorr.__all__}
    assert [found for found in imports(CORE) if found[1] in public] == []


def test_no_imports_form_a_circle():
    graph = core_imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_the_core_does_not_name_the_zero_lepton_analysis():
    allowed = (
        "simulation/",
        "api/simulating.py",
        "pipeline/directory/migrations.py",
        "config/simulation_settings.py",
    )
    words = re.compile(r"\b(mbb|n_jets|dr_bb|VH|cuts_paper|cuts_atlas|Zjets|(?<=[\"_`])met|met(?=[_:]))\b")
    found = {
        (name, word)
        for path in CORE.rglob("*.py")
        if not (name := path.relative_to(CORE).as_posix()).startswith(allowed)
        for word in words.findall(path.read_text(encoding="utf-8"))
    }
    assert found == {("config/object_settings.py", "met")}  # input.met says where a file keeps it


def test_every_public_name_loads_and_is_documented():
    for name in vhbb_decorr.__all__:
        assert getattr(vhbb_decorr, name).__name__ == name
        assert getattr(vhbb_decorr, name).__doc__


def test_the_quick_tier_names_files_that_exist():
    assert [path for path in QUICK_FILES if not path.exists()] == []


def test_docstring_examples():
    assert doctest.testmod(expressions) == (0, 1)
