"""Moved."""

from vhbb_decorr.model.ranges import check_groups as check_groups
