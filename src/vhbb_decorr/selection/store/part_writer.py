"""Moved to `parts`."""

from vhbb_decorr.selection.store.parts import Tables

__all__ = ["Tables"]
