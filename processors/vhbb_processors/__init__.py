"""coffea processors for jets, leptons and missing momentum, and the file formats that they read."""

from importlib import import_module
from typing import Any

_HOMES = {"JetProcessor": "jet_processor", "ZeroLepton": "zero_lepton"}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
