"""Which item of PSWeight and LHEScaleWeight is which. That differs between samples, and their titles say."""

import re
from typing import Any

from vhbb_decorr import InputError, Tree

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


def is_empty(tree: Tree, item: Any) -> bool:
    """Whether the sample was made without these weights, so that the branch only holds their place."""
    branch = _SCALES[item.scale][0]
    if branch not in tree.names:  # samples made by Pythia alone have no LHE branches
        return True
    return not _listed(tree, branch) and len(tree.read(branch, 0, 1).values) < 2


def scale_formulas(tree: Tree, item: Any) -> tuple[str, str]:
    """The factors for the scale doubled and halved."""
    if is_empty(tree, item):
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
        scale_formulas(tree, item)
        return [lacking] if is_empty(tree, item) else []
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
