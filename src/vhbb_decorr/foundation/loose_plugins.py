"""Plugins that no package provides: a class from a script or notebook, or FILE.py:Class."""

import hashlib
import inspect
import pickletools
import re
import sys
import sysconfig
from collections.abc import Iterable, Mapping
from contextlib import suppress
from importlib.machinery import PathFinder
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any

import cloudpickle
import pydantic

from vhbb_decorr.foundation.errors import MethodError
from vhbb_decorr.foundation.settings import suggest

_IN_FILE = re.compile(r"(.+\.py):(\w+)")
_PART = re.compile(r"(?:^|\+)\s*((?:[^+:]*[/\\][^:]*?|[^+:]*?)\.py:\w+|[^+]*)\s*")
# What differs between two pickles of the same class: cloudpickle's tag for it, and pydantic's address of it.
_INCIDENTAL = re.compile(rb"\x8c [0-9a-f]{32}|:\d{8,}")
_IMPORT = re.compile(
    r"""(?m)(?:^|[;:])[ \t]*(?:from[ \t]+(\w+)[\w.]*[ \t]+import|import[ \t]+([\w., \t]+))|import_module\(["'](\w+)"""
)
_LARGE_PACKAGE = 60  # files, from which an installed one is taken for a library that nobody edits
_imported: dict[Path, tuple[Any, str | None]] = {}
"""For each source file that was seen imported: its module's spec, and its digest at that time."""


class Attached(str):
    """A plugin's name that carries its classes along, through settings and to the workers."""

    classes: Mapping[str, type]

    def __new__(cls, name: str, classes: Mapping[str, type] | None = None) -> "Attached":
        self = super().__new__(cls, name)
        self.classes = classes or {}
        return self


def parts_of(name: str) -> list[str]:
    """The plugins that '+' joins. A path may hold a plus of its own."""
    words = [word.strip() for word in _PART.findall(name)]
    return [Attached(word, getattr(name, "classes", None)) for word in words]


def short_name(name: str) -> str:
    """A class goes by its lower-case name."""
    return found[2].lower() if (found := _IN_FILE.fullmatch(name)) else str.__str__(name)


def loose_class(name: str) -> type | None:
    """The class that `name` carries or points to; None if it has to be an installed one."""
    if name in getattr(name, "classes", ()):
        return name.classes[name]  # type: ignore[attr-defined]
    if not (found := _IN_FILE.fullmatch(name)):
        return None
    module = _run(Path(found[1]))
    classes = {key: value for key, value in vars(module).items() if isinstance(value, type)}
    if found[2] not in classes:
        raise MethodError(f"{found[1]}: has no class '{found[2]}'. {suggest(found[2], classes)}")
    return classes[found[2]]


def revision(cls: type) -> str:
    """Changes with the class's code, and for one without a package also with the values that it uses."""
    content = hashlib.sha256()
    for base in cls.__mro__:
        if base.__module__ != "__main__":
            with suppress(OSError, TypeError):
                content.update(Path(inspect.getfile(base)).read_bytes())
    try:
        content.update(_INCIDENTAL.sub(b"", cloudpickle.dumps(cls)))
    except Exception as error:  # whatever the class refers to decides the kind
        raise MethodError(
            f"{cls.__name__} cannot be sent to the workers ({error}). Keep open files, clients and locks out "
            "of the class, and of the globals that it uses."
        ) from error
    return content.hexdigest()


def loose_sources(name: str) -> list[Path] | None:
    """The files of a class that `name` carries or points to, and of what they import; None for an installed one."""
    if found := _IN_FILE.fullmatch(name):
        return _file_sources(Path(found[1]))
    if name not in getattr(name, "classes", ()):
        return None
    sources: set[Path] = set()
    for base in name.classes[name].__mro__:  # type: ignore[attr-defined]
        if base.__module__ != "__main__":
            sources.update(package_sources([base.__module__.partition(".")[0]]))
            continue
        # A notebook has no file, but the class's pickle names the modules that it uses.
        with suppress(Exception):  # `revision` says why it cannot be pickled
            words = {
                text for _, text, _ in pickletools.genops(cloudpickle.dumps(base)) if isinstance(text, str)
            }
            sources.update(package_sources(word.partition(".")[0] for word in words if word in sys.modules))
    return sorted(sources)


def package_sources(names: Iterable[str], beside: Path | None = None) -> list[Path]:
    """The files of these top-level packages and of all that they import, short of Python's own.

    `beside` is a folder that is searched first.
    """
    waiting, seen, sources = list(names), {"vhbb_decorr", "__main__", *sys.stdlib_module_names}, []
    while waiting:
        if (name := waiting.pop()) in seen:
            continue
        seen.add(name)
        spec = PathFinder.find_spec(name, [str(beside)]) if beside else None
        with suppress(ImportError, ValueError):
            spec = spec if spec and spec.origin else find_spec(name) or spec
        if spec is None:
            continue
        folders = [Path(folder) for folder in spec.submodule_search_locations or ()]
        origin = [Path(spec.origin)] if spec.origin and spec.has_location else []
        files: Iterable[Path] = (
            (path for folder in folders for path in folder.rglob("*.py")) if folders else origin
        )
        if any(map(_is_installed, folders or origin)):
            files = list(islice(files, _LARGE_PACKAGE))
            sources += files if len(files) < _LARGE_PACKAGE else origin
            continue
        for path in files:
            sources.append(path)
            waiting += _imported_by(path)
    return sorted(sources)


def _file_sources(path: Path) -> list[Path]:
    return [path, *package_sources(_imported_by(path), path.parent)]


def _imported_by(path: Path) -> list[str]:
    try:
        found = _IMPORT.findall(path.read_text(errors="replace"))
    except OSError:
        return []
    return [
        re.split(r"\W", name.strip())[0]
        for groups in found
        for name in ",".join(groups).split(",")
        if name.strip()
    ]


def _is_installed(path: Path) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(path.parts)


def edited_since_import(contents: Mapping[Path, str | None]) -> list[Path]:
    """Of these files with their digests, those whose module was imported while they had another."""
    edited = []
    for module, path in _modules_of(contents).values():
        # A reload gives the module a new spec.
        spec, content = _imported.get(path, (None, None))
        if spec is not module.__spec__ or spec is None:
            _imported[path] = module.__spec__, contents[path]
        elif content != contents[path]:
            edited.append(path)
    return edited


def _modules_of(paths: Iterable[Path]) -> dict[str, tuple[ModuleType, Path]]:
    files = {str(path): path for path in paths}
    modules = {name: module for name, module in sys.modules.copy().items() if isinstance(module, ModuleType)}
    return {
        name: (m, files[file]) for name, m in modules.items() if (file := vars(m).get("__file__")) in files
    }


def _with_current_imports(path: Path) -> str:
    """A digest of the file and its imports. If any of those was edited, all are imported anew."""
    contents = {}
    for source in _file_sources(path):
        with suppress(OSError):
            contents[source] = hashlib.sha256(source.read_bytes()).hexdigest()
    if edited_since_import(contents):
        for name, (_, file) in _modules_of(contents).items():
            if not (_is_installed(file) or name.startswith(("vhbb_processors", "vhbb_methods", "__main__"))):
                del sys.modules[name]
    return hashlib.sha256(repr(contents).encode()).hexdigest()


def _run(path: Path) -> ModuleType:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise MethodError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    name = f"_plugin_{_with_current_imports(path)[:16]}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        sys.path.insert(0, str(path.parent))  # as when it runs as a script
        try:
            exec(compile(source, path, "exec"), vars(module))
        except (Exception, SystemExit) as error:
            del sys.modules[name]
            raise MethodError(f"{path}: cannot be loaded ({type(error).__name__}: {error}).") from error
        finally:
            sys.path.remove(str(path.parent))
        _send_by_value(module)
        _with_current_imports(path)  # which notes what they are now
    return sys.modules[name]


def _send_by_value(module: ModuleType | None) -> None:
    """Workers cannot import a file that is not installed, nor the files beside it that it imports."""
    file = getattr(module, "__file__", None)
    if module is None or file is None:
        return
    folder = Path(file).parent
    if any(folder.is_relative_to(sysconfig.get_path(kind)) for kind in ("stdlib", "purelib", "platlib")):
        return
    for name, other in list(sys.modules.items()):
        held = vars(other) if isinstance(other, ModuleType) else {}
        loose = (
            held.get("__file__")
            and not held.get("__package__")
            and held.get("__name__") == name != "__main__"
        )
        if loose and Path(held["__file__"]).parent == folder:
            cloudpickle.register_pickle_by_value(other)


def as_name(value: Any, folder: Path = Path()) -> str:
    """The name of a plugin that is given as a name, a class, FILE.py:Class or a list of those."""
    if isinstance(value, Attached):
        return value
    if isinstance(value, type):
        _send_by_value(sys.modules.get(value.__module__))
        return Attached(value.__name__.lower(), {value.__name__.lower(): value})
    if isinstance(value, list | tuple) and value:
        names = [as_name(item, folder) for item in value]
        classes = {key: cls for name in names for key, cls in getattr(name, "classes", {}).items()}
        return Attached("+".join(names), classes)
    if not isinstance(value, str):
        raise ValueError(f"it must be a name, a class or FILE.py:Class, but it is {value!r:.80}")
    if ".py:" not in value:
        return value
    return "+".join(
        f"{(folder / Path(found[1]).expanduser()).absolute()}:{found[2]}"
        if (found := _IN_FILE.fullmatch(part))
        else part
        for part in parts_of(value)
    )


PluginName = Annotated[
    str,
    pydantic.PlainValidator(lambda value, info: as_name(value, (info.context or {}).get("folder", Path()))),
    pydantic.PlainSerializer(lambda name, info: str.__str__(name) if info.mode_is_json() else name),
]
"""A setting that names a plugin. A file's path starts at the folder of the config file."""
