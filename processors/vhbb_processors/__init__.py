"""coffea processors for flat ntuples, and for jets, leptons and missing momentum."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from vhbb_processors.nanoaod.jet_processor import JetProcessor
    from vhbb_processors.nanoaod.zero_lepton import ZeroLepton
    from vhbb_processors.table import TableProcessor

import_module("vhbb_decorr")  # finds numba a writable cache, before any kernel here is defined

__all__ = ["JetProcessor", "TableProcessor", "ZeroLepton"]

_HOMES = {
    "JetProcessor": "nanoaod.jet_processor",
    "TableProcessor": "table",
    "ZeroLepton": "nanoaod.zero_lepton",
}
# A pickle names each class by the module that it then had.
_MOVED = {name: name for name in ("jet_processor", "jet_variations", "kernels", "objects", "zero_lepton")}
_MOVED["tagging"] = "objects"


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def _moved(module: str, name: str) -> Any:
    if name.startswith("__"):  # tools look for __file__ in every module, which must not load these
        raise AttributeError(name)
    return getattr(import_module(f"{__name__}.nanoaod.{module}"), name)


for _old, _new in _MOVED.items():
    vars(sys.modules.setdefault(f"{__name__}.{_old}", ModuleType(f"{__name__}.{_old}"))).update(
        __getattr__=partial(_moved, _new)
    )
