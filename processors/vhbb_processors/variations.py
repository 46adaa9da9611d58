"""Event weights with their variations, among them the generator's scales."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from vhbb_decorr import Branches, ConfigError, InputError, Tree
from vhbb_processors.corrections import constant
from vhbb_processors.scale_factors import ScaleFactor, ScaleFactors

# Which item of these branches is which differs between samples, and their titles say.
_AXES = {"PSWeight": ("isr", "fsr"), "LHEScaleWeight": ("mur|renscfact", "muf|facscfact")}
# The branch, and which of its two scales change.
_SCALES = {
    "isr": ("PSWeight", (1, 0)),
    "fsr": ("PSWeight", (0, 1)),
    "muR": ("LHEScaleWeight", (1, 0)),
    "muF": ("LHEScaleWeight", (0, 1)),
    "muR_muF": ("LHEScaleWeight", (1, 1)),
}
_ITEM = re.compile(r"(PSWeight|LHEScaleWeight)\s*\[\s*(\d+)\s*\]")


class Variations:
    """The config's weight systematics, ready to be applied to chunks."""

    def __init__(self, systematics: Sequence[Any], settings: Any = None) -> None:
        self.of_weights = [item for item in systematics if item.effect == "weight"]
        self._factors = [ScaleFactor(item, settings) for item in self.of_weights if item.type == "correction"]
        self.notes = [note for factor in self._factors for note in factor.notes]
        for item in self.of_weights:
            if item.type == "weight":
                _check_constant(item)

    def weights(
        self,
        base: np.ndarray,
        process: str | None,
        branches: Branches,
        jets: Any,
        rows: np.ndarray,
        columns: Mapping[str, np.ndarray],
        remarks: Counter[str],
    ) -> dict[str, np.ndarray]:
        """The columns weight and weight_NAME_up, _down. `process` is None for collision data."""
        acting = [item for item in self.of_weights if process is not None and item.acts_on(process)]
        on_events = partial(branches.per_event, rows=rows, given=columns)
        factors = ScaleFactors([f for f in self._factors if f.item in acting], on_events, jets, rows)
        remarks += factors.remarks()
        nominal = base * factors.nominal
        weights = {"weight": nominal}
        for item in self.of_weights:
            if item not in acting:
                up = down = nominal
            elif item.type == "correction":
                up, down = (base * factors.varied(item.name, word) for word in (item.up, item.down))
            else:
                stored = item.type == "generator_scale"
                upward, downward = _scale_formulas(branches.tree, item) if stored else (item.up, item.down)
                factor = on_events(upward).astype(np.float64)
                remark = f"had a factor above 100 for {item.name}"
                remark += "" if stored else ": up must be a factor, not a whole weight"
                remarks[remark] += int((np.isfinite(factor) & (np.abs(factor) > 100)).sum())
                up, down = nominal * factor, nominal * (on_events(downward) if downward else 2 - factor)
            for way, varied in (("up", up), ("down", down)):
                faulty = ~np.isfinite(varied)
                remark = f"had no finite weight for {item.name} {way}, and kept the nominal one there"
                remarks[remark] += int((faulty & np.isfinite(nominal)).sum())
                weights[f"weight_{item.name}_{way}"] = np.where(faulty, nominal, varied)
        return weights


def _check_constant(item: Any) -> None:
    """Refuse a relative change, as the type `normalisation` takes it, in place of a factor."""
    up = constant(item.up)
    if 0 < up <= 0.3 and (item.down is None or constant(item.down) < 0):
        raise ConfigError(
            f"Systematic '{item.name}': up is a factor on the weight, so {up:g} would remove {1 - up:.0%} of "
            f"the yield. Write {1 + up:g} for ±{up * 100:g}%, or give down as well if you mean it."
        )


def _listed(tree: Tree, branch: str) -> dict[int, tuple[float, ...]]:
    """The factors on the two scales for each item that the branch's title describes."""
    listed = {}
    for index, text in re.findall(r"\[(\d+)\]([^\[]*)", tree.title(branch)):
        found = [
            re.search(rf'(?i)\b(?:{axis})(?:[.:]murfac)?\s*=\s*"?(\d*\.?\d+(?:[ed][+-]?\d+)?)', text)
            for axis in _AXES[branch]
        ]
        if any(found):
            listed[int(index)] = tuple(float(re.sub("[dD]", "e", m[1])) if m else 1.0 for m in found)
    return listed


def _is_empty(tree: Tree, item: Any) -> bool:
    """Whether the sample was made without these weights, so that the branch only holds their place."""
    branch = _SCALES[item.scale][0]
    if branch not in tree.names:  # samples made by Pythia alone have no LHE branches
        return True
    return not _listed(tree, branch) and len(tree.read(branch, 0, 1).values) < 2


def _scale_formulas(tree: Tree, item: Any) -> tuple[str, str]:
    """The factors for the scale doubled and halved."""
    if _is_empty(tree, item):
        return "1", "1"
    branch, changing = _SCALES[item.scale]
    indices = {factors: index for index, factors in reversed(_listed(tree, branch).items())}
    up, down = (indices.get(tuple(factor**axis for axis in changing)) for factor in (2.0, 0.5))
    if up is None or down is None:
        raise InputError(
            f"{tree.path}: the title of {branch} ('{tree.title(branch):.80}') does not say which items vary "
            f"{item.scale}. Look them up for this sample, and declare '{item.name}' with 'type: weight', as "
            f"in up: {branch}[0]."
        )
    # In some samples the item for the nominal scales is not 1.
    nominal = f" / {branch}[{indices[1, 1]}]" if (1, 1) in indices else ""
    return f"{branch}[{up}]{nominal}", f"{branch}[{down}]{nominal}"


def scale_notes(tree: Tree, item: Any) -> list[str]:
    """What the user should know of a weight systematic in this file."""
    if item.type == "generator_scale":
        lacking = f"it has no weights for {item.scale}, so the systematic '{item.name}' does not change it"
        _scale_formulas(tree, item)
        return [lacking] if _is_empty(tree, item) else []
    picked = [_ITEM.fullmatch(text) for text in (item.up, item.down) if text] if item.type == "weight" else []
    if not picked or not all(picked) or (branch := picked[0][1]) not in tree.names:  # type: ignore[index]
        return []
    listed = _listed(tree, branch)
    found = [listed.get(int(match[2])) for match in picked if match]
    if not all(found):
        return []
    up, down = found[0] or (), found[-1] or ()
    opposite = len(found) == 1 or all(a * b == 1 for a, b in zip(up, down, strict=True))
    if opposite and (branch != "PSWeight" or max(up) > 1):
        return []
    names = "ISR and FSR" if branch == "PSWeight" else "muR and muF"
    return [
        f"the systematic '{item.name}' takes {item.up} as up, which here multiplies {names} by {up[0]:g} and "
        f"{up[1]:g}. The order of {branch} differs between samples: 'type: generator_scale' follows it"
    ]
