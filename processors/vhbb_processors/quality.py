"""The cuts before any physics: luminosity mask, triggers and event flags."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from vhbb_decorr import Branches, ConfigError, InputError


class LuminosityMask:
    """The good luminosity blocks, from CMS's JSON form {run: [[first, last], ...]}."""

    def __init__(self, path: Path) -> None:
        try:
            # From bytes, json finds the encoding itself. As pairs, a run that stands twice keeps both lists.
            runs = json.loads(path.read_bytes(), object_pairs_hook=tuple)
            ranges = sorted((int(run), int(first), int(last)) for run, spans in runs for first, last in spans)
            if not ranges or not all(0 <= run < 2**32 and 0 <= a <= b < 2**32 for run, a, b in ranges):
                raise ValueError("it has no range, or one that ends before it starts")
        except (OSError, ValueError, TypeError, OverflowError, RecursionError) as error:
            raise ConfigError(
                f"{path}: not a readable luminosity mask ({error}). "
                'It must be JSON like {"315257": [[1, 88], [91, 92]]}.'
            ) from None
        self._firsts = np.array([run << 32 | first for run, first, _ in ranges], np.uint64)
        # Ranges may overlap, so each reaches as far as any before it.
        self._lasts = np.maximum.accumulate(
            np.array([run << 32 | last for run, _, last in ranges], np.uint64)
        )

    def __call__(self, run: np.ndarray, block: np.ndarray) -> np.ndarray:
        keys = run.astype(np.uint64) << np.uint64(32) | block.astype(np.uint64)
        index = np.searchsorted(self._firsts, keys, side="right") - 1
        return (index >= 0) & (keys <= self._lasts[index])


def quality_cuts(
    branches: Branches, singles: Mapping[str, str], settings: Any, mask: LuminosityMask | None, is_mc: bool
) -> dict[str, np.ndarray]:
    """For each of these cuts that is configured, which events pass it. `singles` names the run and block."""
    cuts = {}
    if mask is not None:
        numbers = (branches.per_event(singles[key]) for key in ("run", "luminosity_block"))
        cuts["lumi_mask"] = np.ones(len(branches), bool) if is_mc else mask(*numbers)
    if settings.triggers:  # a path that is not in a file's menu did not fire
        menu = [path for path in settings.triggers if not branches.lacks(path)] or settings.triggers
        cuts["trigger"] = np.any([holds(branches.per_event(path)) for path in menu], axis=0)
    if settings.flags:
        cuts["flags"] = np.all([holds(branches.per_event(flag)) for flag in settings.flags], axis=0)
    return cuts


def quality_formulas(
    head: Branches, singles: Mapping[str, str], settings: Any, is_mc: bool
) -> list[tuple[str, str]]:
    """What a file must have for these cuts, each after its key in the config."""
    formulas = [("input.flags", flag) for flag in settings.flags]
    if all(map(head.lacks, settings.triggers)):
        formulas += [("input.triggers", trigger) for trigger in settings.triggers]
    if settings.lumi_mask and not is_mc:
        formulas += [(f"input.{key}", key) for key in ("run", "luminosity_block") if key not in singles]
    return formulas


def trigger_notes(head: Branches, settings: Any) -> list[str]:
    lacking = filter(head.lacks, settings.triggers)
    return [
        f"the trigger {trigger} is not in every file, and counts as not fired there" for trigger in lacking
    ]


def holds(values: np.ndarray) -> np.ndarray:
    """Where a formula is true. NaN is not."""
    return (values != 0) & (values == values)


def dataset_formula(
    evaluate: Callable[[str], np.ndarray], metadata: Mapping[str, Any], key: str
) -> np.ndarray:
    """The values of a dataset's own `filter` or `weight`."""
    formula = metadata[f"dataset_{key}"]
    where = f"Dataset '{metadata['dataset']}', {key} '{formula}'"
    try:
        values = evaluate(formula)
    except (ConfigError, InputError) as error:
        raise type(error)(f"{where}: {error}") from None
    if values.dtype.kind not in "biuf":
        raise ConfigError(f"{where}: holds text. Compare it: NAME == 'ee'.")
    return values
