"""The import rules of docs/architecture.md."""

import ast
import doctest
from pathlib import Path

import pytest

import vhbb_decorr
import vhbb_processors
from vhbb_decorr import expressions

ROOT = Path(__file__).parent.parent
CORE = ROOT / "src/vhbb_decorr"


def imports(*folders):
    """(file, dotted name) for everything that is imported, also inside functions."""
    paths = [path for folder in folders for path in folder.rglob("*.py")]
    assert paths
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((path.name, f"{node.module}.{alias.name}") for alias in node.names)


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


def test_training_scoring_and_statistics_know_no_analysis():
    above = tuple(
        f"vhbb_decorr.{name}" for name in ("selection", "regions", "fit", "pipeline", "events", "config")
    )
    generic = [CORE / name for name in ("training", "model", "methods", "statistics")]
    assert [found for found in imports(*generic) if found[1].startswith(above)] == []


def test_every_public_name_loads_and_is_documented():
    manual = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    for name in vhbb_decorr.__all__:
        assert getattr(vhbb_decorr, name).__name__ == name
        assert f"`{name}" in manual


def test_docstring_examples():
    assert doctest.testmod(expressions) == (0, 1)
