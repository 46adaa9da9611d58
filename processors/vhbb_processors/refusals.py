"""What both kinds of processor refuse: settings that they would ignore, and a file that was replaced."""

from collections.abc import Mapping
from typing import Any

import uproot

from vhbb_decorr import Config, ConfigError, InputError, Tree

_TABLE_TYPES = ("replacement_weight", "branches", "tree")
_SHARED_TYPES = ("weight", "correction", "generator_scale", "normalisation")
_KEYS = {
    *("chunksize", "max_files", "skip_bad_files", "datasets", "tree", "distinct", "variations"),
    *("run", "luminosity_block", "event", "candidates", "weight", "sumw", "weight_factors"),
    *("columns", "keep", "filter", "triggers", "flags", "lumi_mask"),
}


def refuse_table_settings(config: Config) -> None:
    """For a processor that selects jets and leptons."""
    if config.input.keep is not None:
        raise ConfigError(
            "input.keep applies only to 'processor: table'. Set that, or add branches with input.columns."
        )
    if config.input.candidates:
        raise ConfigError("input.candidates applies only to 'processor: table'. Set that, or remove it.")
    for item in config.systematics:
        if item.type in _TABLE_TYPES:
            raise ConfigError(
                f"Systematic '{item.name}': the type '{item.type}' applies only to 'processor: table'. "
                "Set that, or use the types weight, jet_scale and jet_resolution."
            )


def refuse_object_settings(config: Config) -> None:
    """For a processor that reads tables."""
    usual = type(config.input)()
    for key, value in config.input:
        if key not in _KEYS and value != getattr(usual, key):
            cure = "Select with input.filter, and derive columns with input.columns."
            if key == "units":
                cure = "Give every number in the files' units, and label axes with columns.NAME.unit."
            raise ConfigError(f"input.{key} does not apply to a table, so remove it. {cure}")
    for item in config.systematics:
        if item.type not in (*_TABLE_TYPES, *_SHARED_TYPES) or getattr(item, "per", "event") != "event":
            raise ConfigError(
                f"Systematic '{item.name}' acts on jets, which a table does not have. Use the type "
                "'branches', as in up: {mass: mass * 1.02}, or the type 'tree'."
            )


def check_unchanged(tree: Tree, metadata: Mapping[str, Any], handle: Any) -> None:
    """Refuse a file that is no longer the one whose events were counted."""
    counted = metadata["fileuuid"].replace("-", "")
    # coffea's own name for a Parquet file is a hash of its path, and a UUID of zeros says nothing either.
    named = isinstance(handle, uproot.ReadOnlyDirectory) or tree.is_ttree or "part" in metadata
    if not tree.entries or (named and counted.strip("0") and counted != tree.uuid.hex()):
        raise InputError(
            f"{tree.path}: was replaced after its events were counted. Run again; in a Runner of your own, "
            "with metadata_cache={}."
        )


def friend_files(tree: Tree) -> list[str]:
    """The other files that a tree reads from, whose replacement must be noticed too."""
    return sorted({friend.path for friend in tree.friends} - {tree.path})
