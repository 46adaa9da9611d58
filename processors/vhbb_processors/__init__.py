"""coffea processors for jets, leptons and missing momentum, and the file formats that they read."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from vhbb_processors.jet_processor import JetProcessor
    from vhbb_processors.zero_lepton import ZeroLepton

__all__ = ["JetProcessor", "ZeroLepton"]

_HOMES = {"JetProcessor": "jet_processor", "ZeroLepton": "zero_lepton"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
