"""Moved."""

from vhbb_decorr.model.scaling import Gaps as Gaps
