"""A processor's defaults: part of a config, which lies under the user's."""

import functools
from collections.abc import Mapping
from typing import Any

import yaml

from vhbb_decorr.config.fit_settings import SHIPPED

DEFAULT_PROCESSOR = "vh0l"
SECTIONS = ("training", "categories", "fit")
"""The user's keys replace the processor's one by one."""
MAPS = ("columns", "processes")
"""The user's entries are added to the processor's."""
KEYS = (*SECTIONS, *MAPS, "cut_search")

Defaults = Mapping[str, Any]


@functools.cache
def shipped_defaults() -> Defaults:
    """Those of the default processor, which a config has without importing it."""
    return yaml.safe_load(SHIPPED.joinpath("zero_lepton_defaults.yml").read_text(encoding="utf-8"))
