"""Plugins that no package provides: a class from a script or notebook, or FILE.py:Class."""

import hashlib
import inspect
import re
import sys
import sysconfig
from collections.abc import Mapping
from contextlib import suppress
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


class Attached(str):
    """A plugin's name that carries its classes along, through settings and to the workers."""

    classes: Mapping[str, type]

    def __new__(cls, name: str, classes: Mapping[str, type] | None = None) -> "Attached":
        self = super().__new__(cls, name)
        self.classes = classes or {}
        return self


def parts_of(name: str) -> list[str]:
    """The plugins that '+' joins. A path may hold a plus of its held."""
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


def _run(path: Path) -> ModuleType:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise MethodError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    name = f"_plugin_{hashlib.sha256(bytes(path) + source).hexdigest()[:16]}"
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
