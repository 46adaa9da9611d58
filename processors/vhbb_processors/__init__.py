"""coffea processors for flat ntuples, and for jets, leptons and missing momentum."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from vhbb_processors.jet_processor import JetProcessor
    from vhbb_processors.table import TableProcessor
    from vhbb_processors.zero_lepton import ZeroLepton

import_module("vhbb_decorr")  # finds numba a writable cache, before any kernel here is defined

__all__ = ["JetProcessor", "TableProcessor", "ZeroLepton"]

_HOMES = {"JetProcessor": "jet_processor", "TableProcessor": "table", "ZeroLepton": "zero_lepton"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
