"""Moved."""

from vhbb_decorr.model.identity import Split as Split
