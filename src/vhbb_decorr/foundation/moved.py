"""A pickle names each class by its module, so the modules of a release must stay importable."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# Of the classes that hold what was trained: their module in version 0.1, and where they are.
_MOVED: dict[str, dict[str, str]] = {
    "classifier": {"Classifier": "model.classifier"},
    "regions": {},
    "regions.categories": {"Categories": "model.categories"},
    "tables": {},
    "tables.estimator": {"DecorrelatedClassifier": "api.estimator"},
    "tables.stage": {"Decorrelated": "api.decorrelation"},
}
_PREFIX = "vhbb_decorr."


class _Forwarding(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if (module := _MOVED[self.__name__.removeprefix(_PREFIX)].get(name)) is None:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(import_module(_PREFIX + module), name)


def forward_moved_modules() -> None:
    for name in _MOVED:
        sys.modules.setdefault(_PREFIX + name, _Forwarding(_PREFIX + name))
