"""Moved to `coffea.chunks`."""

from vhbb_decorr.selection.coffea.chunks import delivery_to

__all__ = ["delivery_to"]
