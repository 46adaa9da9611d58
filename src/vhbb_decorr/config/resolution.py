"""An analysis config completed by its processor's defaults, as far as the selected columns allow.

A subclass inherits its parent's defaults, and may not have the columns that they name.
"""

import copy
from collections.abc import Collection

from vhbb_decorr.config.analysis_config import Config, with_defaults
from vhbb_decorr.config.defaults import Defaults
from vhbb_decorr.config.fit_config import load_fit_config
from vhbb_decorr.config.fit_settings import INCLUSIVE, FitConfigSource


def resolve_config(config: Config, defaults: Defaults, columns: Collection[str] | None) -> Config:
    """`columns` are those of the event table; with None, all defaults hold."""
    if columns is None:
        return with_defaults(config, defaults)

    def usable(source: FitConfigSource | None) -> bool:
        return source in (None, INCLUSIVE) or load_fit_config(source or "").columns <= set(columns)

    usual = with_defaults(Config(processor=""), defaults)
    kept = copy.deepcopy(dict(usual.processor_defaults))
    training, fit = kept.setdefault("training", {}), kept.setdefault("fit", {})
    for key in ("inputs", "further_inputs", "protect"):
        if not set(training.get(key) or ()) <= set(columns):
            del training[key]
    if training.get("group") not in columns:
        training.pop("group", None)
    if usual.mass and "protect" not in training:
        fit |= {"blind": None, "binning": None}
    if not usable(usual.fit.classifier):
        del fit["classifier"]
    fit["cuts"] = {name: fit["cuts"][name] for name, source in usual.fit.cuts.items() if usable(source)}
    if usual.fit.baseline not in fit["cuts"]:
        fit.pop("baseline", None)
        kept.get("categories", {}).pop("like", None)
    kept["columns"] = {name: style for name, style in kept.get("columns", {}).items() if name in columns}
    if not usual.cut_search.keys() <= set(columns):
        del kept["cut_search"]
    return with_defaults(config, kept)
