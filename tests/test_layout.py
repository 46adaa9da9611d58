"""The rules of docs/architecture.md that can be read off the source."""

import ast
import doctest
import graphlib
import inspect
import re
from pathlib import Path

import pydantic
import pytest

import vhbb_decorr
import vhbb_processors
from tests.conftest import QUICK_FILES
from vhbb_decorr.foundation import expressions

ROOT = Path(__file__).parent.parent
CORE = ROOT / "src/vhbb_decorr"
MODULES = {
    ".".join(path.relative_to(ROOT / folder).with_suffix("").parts).removesuffix(".__init__"): path
    for folder in ("src", "processors", "plugins")
    for path in sorted((ROOT / folder).rglob("*.py"))
}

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


def import_graph():
    """For each of our modules, those that it imports."""
    return {
        module: {home for name in imported(path) if (home := home_of(name)) not in (None, module)}
        for module, path in MODULES.items()
    }


def home_of(name):
    return next((module for module in (name, name.rpartition(".")[0]) if module in MODULES), None)


def test_imports_point_down():
    assert {path.parent.name for path in CORE.glob("*/__init__.py")} <= set(LAYERS)
    assert sorted(path.name for path in CORE.glob("*.py")) == ["__init__.py", "__main__.py"]
    height = {m: LAYERS.index(m.split(".")[1]) for m in MODULES if re.match(r"vhbb_decorr\.[a-z]", m)}
    graph = import_graph()
    upward = [
        (module, other)
        for module in height
        for other in graph[module]
        if height.get(other, 0) > height[module]
    ]
    assert upward == []


def test_only_the_commands_import_the_package_by_its_public_names():
    public = {f"vhbb_decorr.{name}" for name in vhbb_decorr.__all__}
    assert [found for found in imports(CORE) if found[1] in public] == []


def test_no_imports_form_a_circle():
    graph = import_graph()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


# These are published, whatever their underscore says.
PUBLISHED = {"_asdict", "_fields", "_make", "_replace", "_exit"}


def private_names(source):
    """The private names that a module uses although they are another module's."""
    nodes = list(ast.walk(ast.parse(source)))
    defined, used = set(), set()
    for node in nodes:
        match node:
            case ast.FunctionDef(name=name) | ast.ClassDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                defined.add(name)
            case ast.Attribute(value=ast.Name(id="self" | "cls"), attr=name, ctx=ast.Store()):
                defined.add(name)
            case ast.Attribute(attr=name):
                used.add(name)
            case ast.Call(
                func=ast.Name(id="getattr" | "setattr" | "hasattr"), args=[_, ast.Constant(name), *_]
            ):
                used.add(name)
    used -= defined
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            names = [getattr(node, "module", None) or "", *(alias.name for alias in node.names)]
            used.update(part for name in names for part in name.split("."))
    return {name for name in used - PUBLISHED if name.startswith("_") and not name.endswith("_")}


def patches(source):
    """The attributes of other packages that a module assigns to."""
    nodes = list(ast.walk(ast.parse(source)))
    foreign = {
        alias.asname or alias.name.partition(".")[0]
        for node in nodes
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
        if not getattr(node, "module", alias.name).startswith("vhbb_")
    }
    targets = [
        node for node in nodes if isinstance(node, ast.Attribute) and not isinstance(node.ctx, ast.Load)
    ]
    setters = ("setattr", "delattr", "patch.object", "mock.patch.object")
    targets += [n.args[0] for n in nodes if isinstance(n, ast.Call) and ast.unparse(n.func) in setters]
    return {
        text for text in map(ast.unparse, targets) if text.partition(".")[0] in foreign and "(" not in text
    }


def offenders(find):
    found = {module: find(path.read_text(encoding="utf-8")) for module, path in MODULES.items()}
    return {module: names for module, names in found.items() if names}


def test_the_searches_for_private_names_and_patches_find_them():
    source = """
import uproot
from numpy._core import _ufunc
from vhbb_decorr import Model
class Mine:
    def _kept(self):
        self._state = getattr(uproot, "_version")
        return self._kept(), self._state, Model._score, Model.__doc__
uproot.compression.level = 1
setattr(uproot.reading, "open", None)
"""
    assert private_names(source) == {"_core", "_ufunc", "_version", "_score"}
    assert patches(source) == {"uproot.compression.level", "uproot.reading"}


def test_no_private_name_is_used_outside_its_module():
    assert offenders(private_names) == {}


def test_no_other_package_is_patched():
    hooks = {"warnings.showwarning"}  # Python documents it as one to be replaced
    assert offenders(lambda source: patches(source) - hooks) == {}


def public_calls():
    """Each public function, class and method of ours, with its docstring."""
    for package in vhbb_decorr, vhbb_processors:
        for name in package.__all__:
            item = getattr(package, name)
            if not inspect.isclass(item):
                yield name, item, inspect.getdoc(item)
                continue
            if not issubclass(item, pydantic.BaseModel | Exception):  # settings describe each of their fields
                yield name, item.__init__, inspect.getsource(item)
            for key, member in inspect.getmembers(
                item, lambda m: inspect.isfunction(m) or inspect.ismethod(m)
            ):
                bases = [base for base in item.__mro__ if not base.__module__.startswith("vhbb_")]
                theirs = any(hasattr(base, key) for base in bases)  # Keras or coffea documents and calls it
                if not (key.startswith("_") or theirs) and member.__module__.startswith("vhbb_"):
                    yield f"{name}.{key}", member, inspect.getdoc(member)


def test_every_public_call_documents_its_parameters():
    """Under `Args:` or `Attributes:`, or for a field of a record in a string below it."""
    lacking = {}
    for name, call, text in public_calls():
        for parameter in inspect.signature(call).parameters.values():
            if re.fullmatch(r"self|cls|args|kwargs|_.*", parameter.name):
                continue
            sections = re.findall(r"(?:Args|Attributes):\n(.*?)(?:\n\n|\"\"\"|\Z)", text or "", re.DOTALL)
            listed = re.search(
                rf"^\s*(\w+, )*\\?\**{parameter.name}(, \w+)*: \S", "\n".join(sections), re.MULTILINE
            )
            below = re.search(rf'^    {parameter.name}: .*\n    """', text or "", re.MULTILINE)
            if not (listed or below):
                lacking.setdefault(name, []).append(parameter.name)
    assert lacking == {}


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
