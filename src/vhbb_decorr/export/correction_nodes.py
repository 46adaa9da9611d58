"""A transform as correctionlib nodes. The format has no interpolation, so each cell gets a formula."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.model.gaps import Gaps
from vhbb_decorr.model.transform import Transform
from vhbb_decorr.statistics.placeholders import TOLERANCE

Node = dict[str, Any]
_LETTERS = "xyzt"
_HUGE = 1e300


class Formulas:
    """A correction's `generic_formulas`, which its cells refer to."""

    def __init__(self) -> None:
        self.listed: list[Node] = []

    def refer(self, expression: str, variables: Sequence[str], parameters: Sequence[float] = ()) -> Node:
        formula = {"nodetype": "formula", "expression": expression, "parser": "TFormula"}
        own: Node = formula | {"variables": list(variables)}
        if own not in self.listed:
            self.listed.append(own)
        return {
            "nodetype": "formularef",
            "index": self.listed.index(own),
            "parameters": [*map(float, parameters)],
        }


def in_turn(score: str, rules: Sequence[Node]) -> Node:
    """Each rule takes as `score` what the one before it gave."""
    node = rules[-1]
    for rule in reversed(rules[:-1]):
        node = rewriting(score, rule, node)
    return node


def rewriting(name: str, rule: Node, content: Node) -> Node:
    return {"nodetype": "transform", "input": name, "rule": rule, "content": content}


def filling(name: str, column: str, gaps: Gaps, formulas: Formulas) -> Node:
    """The input `name` itself, or the stand-in of its `column` where it is a placeholder or not finite."""
    centres = np.array(gaps.placeholders[column])
    margins = TOLERANCE * np.abs(centres)
    edges = [-_HUGE, *np.sort([centres - margins, centres + margins], axis=None).tolist(), _HUGE]
    itself, stand_in = formulas.refer("x", [name]), gaps.stand_ins[column]
    content = [itself, *[stand_in, itself] * len(centres)]
    return {"nodetype": "binning", "input": name, "edges": edges, "content": content, "flow": stand_in}


def interpolation(step: Transform, score: str, formulas: Formulas) -> Node:
    """One table. Every input is first rewritten as its fractional position among the knots."""
    names, axes, table = [*step.knots, score], [*step.knots.values(), step.score_knots], step.table
    if len(names) > len(_LETTERS):
        raise ConfigError(
            f"correctionlib's formulas take {len(_LETTERS)} variables, and this transform has the score and "
            f"{len(names) - 1} more. Export the model as ONNX instead."
        )
    for axis, knots in enumerate(axes):
        if len(knots) == 1:  # a cell needs two ends
            axes[axis], table = np.append(knots, knots + max(abs(knots[0]), 1)), table.repeat(2, axis)
    counts = [len(knots) - 1 for knots in axes]
    # A cell's parameters are its position on each axis, and then the values at its corners.
    corners = [
        table[tuple(slice(side, side + count) for side, count in zip(sides, counts, strict=True))]
        for sides in product((0, 1), repeat=len(axes))
    ]
    cells = np.stack([*np.indices(counts), *corners], axis=-1).reshape(int(np.prod(counts)), -1)
    reference = formulas.refer(_blend(0, len(axes), len(axes)), names)
    node = {
        "nodetype": "multibinning",
        "inputs": names,
        "edges": [[*map(float, range(count + 1))] for count in counts],
        "content": [reference | {"parameters": cell} for cell in cells.tolist()],
        "flow": "clamp",
    }
    for name, knots in zip(names, axes, strict=True):
        node = rewriting(name, _position(name, knots, formulas), node)
    return node


def _blend(axis: int, axes: int, first: int) -> str:
    """The interpolation along the axes from `axis` on, between the corners that start at parameter `first`."""
    if axis == axes:
        return f"[{first}]"
    share = f"({_LETTERS[axis]}-[{axis}])"
    low, high = (_blend(axis + 1, axes, first + side * 2 ** (axes - axis - 1)) for side in (0, 1))
    return f"((1-{share})*{low}+{share}*{high})"


def _position(name: str, knots: np.ndarray, formulas: Formulas) -> Node:
    pieces = [
        formulas.refer("[0]+min(max((x-[1])/[2],0),1)", [name], (index, knots[index], width))
        for index, width in enumerate(np.diff(knots))
    ]
    return {"nodetype": "binning", "input": name, "edges": knots.tolist(), "content": pieces, "flow": "clamp"}
