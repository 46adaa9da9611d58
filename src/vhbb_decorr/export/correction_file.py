"""A model's transforms alone as correctionlib JSON, checked with correctionlib before it is written."""

import gzip
import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vhbb_decorr.foundation.atomic import atomic_file
from vhbb_decorr.foundation.errors import ConfigError, StorageError
from vhbb_decorr.foundation.version import __version__
from vhbb_decorr.model.classifier import Classifier, as_classifier
from vhbb_decorr.model.model import Model
from vhbb_decorr.model.network import Network
from vhbb_decorr.model.scaling import Gaps
from vhbb_decorr.model.transform import Transform
from vhbb_decorr.statistics.placeholders import TOLERANCE

SUFFIXES = (".json", ".json.gz")
FORMAT_VERSION = 1
_PROBES = 5000
_TOLERANCE, _ROUNDED_TOLERANCE = 1e-5, 2e-3  # of the new score's range
_LARGEST = 5e6  # bytes, for a map that keeps every digit
_BLOCKS = {1: (8,), 2: (4, 8), 3: (4, 4, 8), 4: (2, 2, 2, 8)}  # cells of a rounded map that share a formula
_LEVELS = 9999  # between the lowest and the highest value of such a block, or in each unit
_FITTED = "The score that the transform was fitted to."
_GIVEN = "Your own score, as it stands in the table that it was flattened on."
_NETWORK = (
    "The network's output before its transforms, between 0 and 1, as Model.without_transforms() and "
    "`export --without-transforms` give it. Not the model's final score."
)
_FOLD = (
    "For an event that the model was made from, the fold that Model.fold and the stored scores give it. "
    "For any other event every fold is valid."
)
Node = dict[str, Any]
_LETTERS = "xyzt"
_HUGE = 1e300


@dataclass(frozen=True, eq=False)
class _Map:
    """What one group and fold does. With `passing`, that network first squeezes a given score."""

    steps: Sequence[Transform]
    passing: Network | None = None
    gaps: Gaps = field(default_factory=Gaps)


class _Formulas:
    """A correction's `generic_formulas`, which its cells refer to."""

    def __init__(self, rounded: bool) -> None:
        self.rounded = rounded
        self.listed: list[Node] = []

    def refer(self, expression: str, variables: Sequence[str], parameters: Sequence[float] = ()) -> Node:
        formula = {"nodetype": "formula", "expression": expression, "parser": "TFormula"}
        entry: Node = formula | {"variables": list(variables)}
        if entry not in self.listed:
            self.listed.append(entry)
        return {
            "nodetype": "formularef",
            "index": self.listed.index(entry),
            "parameters": [*map(float, parameters)],
        }


def export_correctionlib(
    source: Transform | Classifier | Model | Path | str,
    path: Path | str,
    name: str = "transform",
    exact: bool = False,
) -> str:
    """Write a transform as one correction, of the score, the protected variables, and any group and fold.

    Args:
        source: A `Transform`, or a model or its folder, whose transforms are taken.
        path: The file, which ends in .json or .json.gz.
        name: The correction's name.
        exact: Whether to keep every digit even in a large map. By default one of over 5 MB is rounded.

    Returns:
        A description of its inputs, which says what score it takes, and of its accuracy.
    """
    import correctionlib

    path = Path(path)
    if not path.name.lower().endswith(SUFFIXES):
        raise ConfigError(f"{path}: the name of a correctionlib file must end in .json or .json.gz.")
    selectors: list[Node]
    if isinstance(source, Transform):
        maps, selectors, score, meaning = {(): _Map(source.steps)}, [], "score", _FITTED
    else:
        maps, selectors, score, meaning = _of_model(as_classifier(source).model)
    protected = list(
        dict.fromkeys(axis for chain in maps.values() for step in chain.steps for axis in step.knots)
    )
    inputs = [_variable(axis, "real", "A protected variable, in the units of the fit.") for axis in protected]
    for variable in selectors:
        inputs.append(variable | {"name": _free(variable["name"], inputs)})
    inputs.insert(0, _variable(score := _free(score, inputs), "real", meaning))

    # An exact cell has its own formula, with the values at all its corners.
    size = sum(
        step.table.size * (60 + 20 * 2**step.table.ndim) for chain in maps.values() for step in chain.steps
    )
    formulas = _Formulas(rounded=not exact and size > _LARGEST)
    names = [variable["name"] for variable in inputs[1 + len(protected) :]]
    data = _select(names, {place: _chain(chain, score, formulas) for place, chain in maps.items()})
    correction = {
        "name": name,
        "description": f"Decorrelates a score from {', '.join(protected) or 'nothing'}. {score}: {meaning}",
        "version": FORMAT_VERSION,
        "inputs": inputs,
        "output": _variable("decorrelated_score", "real", "The score after the transform."),
        "generic_formulas": formulas.listed,
        "data": data,
    }
    document = {"schema_version": 2, "description": f"vhbb-decorr {__version__}", "corrections": [correction]}
    dumped = partial(json.dumps, document, separators=(",", ":"), allow_nan=False, ensure_ascii=False)
    evaluator = correctionlib.CorrectionSet.from_string(dumped())[name]
    difference = np.max(
        [_difference(chain, protected, place, evaluator.evaluate) for place, chain in maps.items()]
    )
    span = max(np.ptp(chain.steps[-1].bounds) for chain in maps.values())
    if not difference <= span * (_ROUNDED_TOLERANCE if formulas.rounded else _TOLERANCE):
        cure = (
            "Give exact=True, or --exact." if formulas.rounded else "Upgrade correctionlib, and report this."
        )
        raise StorageError(
            f"{path}: not written, because correctionlib {correctionlib.__version__} does not reproduce the "
            f"transform (scores differ by up to {difference:.2g}). {cure}"
        )
    accuracy = []
    if formulas.rounded:  # three times the largest difference that was found, rounded up
        unit = 10 ** math.floor(math.log10(3 * difference or 1e-15))
        accuracy = [
            f"The map is rounded, and gives the new score within {math.ceil(3 * difference / unit) * unit:.0e}."
        ]
        correction["description"] = f"{correction['description']} {accuracy[0]}"
    with atomic_file(path) as scratch:
        raw = dumped().encode()
        scratch.write_bytes(gzip.compress(raw, 6, mtime=0) if path.suffix.lower() == ".gz" else raw)
    return "\n".join(
        [
            f"The correction '{name}' takes:",
            *(f"  {v['name']}: {v['description']}" for v in inputs),
            *accuracy,
        ]
    )


def _of_model(model: Model) -> tuple[dict[tuple[Any, ...], _Map], list[Node], str, str]:
    """The map for each group and fold, the inputs that choose one, and the score's name and meaning."""
    if not all(network.transforms for group in model.networks.values() for network in group):
        raise ConfigError(
            f"The method '{model.info.get('method')}' fits no transform, so there is none to export. Train with "
            "one such as 'quantile' or 'ddt', or export the whole model to a file that ends in .onnx."
        )
    given = len(model.inputs) == 1 and model.info.get("steps") == 0
    selectors, maps = [], {}
    if model.group is not None:
        text = any(isinstance(group, str) for group in model.networks)
        if not (text or all(float(group).is_integer() for group in model.networks)):
            raise ConfigError(f"correctionlib needs whole numbers or text in the group '{model.group}'.")
        known = ", ".join(map(str, model.networks))
        selectors.append(_variable(model.group, "string" if text else "int", f"The event's group: {known}."))
    if model.split.networks > 1:
        selectors.append(_variable("fold", "int", f"0 to {model.split.networks - 1}. {_FOLD}"))
    for group, networks in model.networks.items():
        key = [] if model.group is None else [group if isinstance(group, str) else int(group)]
        for fold, network in enumerate(networks):
            place = *key, *([fold] if len(networks) > 1 else [])
            maps[place] = _Map(network.transforms, network if given else None, network.gaps)
    return maps, selectors, *((model.inputs[0], _GIVEN) if given else ("score", _NETWORK))


def _variable(name: str, kind: str, description: str) -> Node:
    return {"name": name, "type": kind, "description": description}


def _free(name: str, taken: Sequence[Node]) -> str:
    return _free(f"{name}_", taken) if any(variable["name"] == name for variable in taken) else name


def _select(names: Sequence[str], nodes: Mapping[tuple[Any, ...], Node]) -> Node:
    if not names:
        return nodes[()]
    content = [
        {"key": key, "value": _select(names[1:], {at[1:]: n for at, n in nodes.items() if at[0] == key})}
        for key in dict.fromkeys(place[0] for place in nodes)
    ]
    return {"nodetype": "category", "input": names[0], "content": content}


def _chain(chain: _Map, score: str, formulas: _Formulas) -> Node:
    rules = [_interpolation(step, score, formulas) for step in chain.steps]
    node = _in_turn(score, [*(_squeeze(chain.passing, score, formulas) if chain.passing else ()), *rules])
    for name in dict.fromkeys(axis for step in chain.steps for axis in step.knots):
        if name in chain.gaps.placeholders:
            node = _rewriting(name, _filling(name, name, chain.gaps, formulas), node)
    return node


def _squeeze(network: Network, score: str, formulas: _Formulas) -> Iterator[Node]:
    scaling = network.scaling
    if network.inputs[0] in network.gaps.placeholders:
        yield _filling(score, network.inputs[0], network.gaps, formulas)
    limits = scaling.low[0], scaling.high[0], scaling.mean[0], scaling.scale[0]
    yield formulas.refer("(min(max(x,[0]),[1])-[2])/[3]", [score], limits)
    # Veltkamp's splitting rounds to single precision as the network does, so that tied scores stay tied.
    yield formulas.refer("x*[0]-(x*[0]-x)", [score], [2**29 + 1])
    yield formulas.refer("1/(1+exp(0-x))", [score])


def _difference(
    chain: _Map, protected: Sequence[str], place: tuple[Any, ...], evaluate: Callable[..., Any]
) -> float:
    """The largest one on random events, which lie on, between and beyond the knots."""
    spread = partial(_spread, np.random.default_rng(0))
    columns = {name: spread(knots) for step in chain.steps for name, knots in step.knots.items()}
    if chain.passing:
        limits = chain.passing.scaling.low[0], chain.passing.scaling.high[0]
        columns[chain.passing.inputs[0]] = spread(np.linspace(*limits, 50))
    for start, name in enumerate(columns.keys() & chain.gaps.placeholders.keys()):
        missing = [np.nan, *chain.gaps.placeholders[name]]
        columns[name][start * 10 :][: len(missing)] = missing
    if network := chain.passing:
        score = columns[network.inputs[0]]
        wanted = network.score(columns, np.zeros(_PROBES, np.uint64), np.arange(_PROBES))
    else:
        wanted = score = spread(chain.steps[0].score_knots)
        for step in chain.steps:
            wanted = step.apply(wanted, {name: chain.gaps.filled(name, columns[name]) for name in step.knots})
    found = evaluate(score, *(columns.get(name, score) for name in protected), *place)
    return float(np.abs(found - wanted).max())


def _spread(rng: np.random.Generator, knots: np.ndarray) -> np.ndarray:
    position = rng.uniform(-1, len(knots), _PROBES)
    position[::10] = position[::10].round()
    return np.interp(position, np.arange(-1, len(knots) + 1), [knots[0] - 1, *knots, knots[-1] + 1])


def _in_turn(score: str, rules: Sequence[Node]) -> Node:
    """Each rule takes as `score` what the one before it gave."""
    node = rules[-1]
    for rule in reversed(rules[:-1]):
        node = _rewriting(score, rule, node)
    return node


def _rewriting(name: str, rule: Node, content: Node) -> Node:
    return {"nodetype": "transform", "input": name, "rule": rule, "content": content}


def _filling(name: str, column: str, gaps: Gaps, formulas: _Formulas) -> Node:
    """The input `name` itself, or the stand-in of its `column` where it is a placeholder or not finite."""
    centres = np.array(gaps.placeholders[column])
    margins = TOLERANCE * np.abs(centres)
    edges = [-_HUGE, *np.sort([centres - margins, centres + margins], axis=None).tolist(), _HUGE]
    itself, stand_in = formulas.refer("x", [name]), gaps.stand_ins[column]
    content = [itself, *[stand_in, itself] * len(centres)]
    return {"nodetype": "binning", "input": name, "edges": edges, "content": content, "flow": stand_in}


def _interpolation(step: Transform, score: str, formulas: _Formulas) -> Node:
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
    edges, cells, expression = (_blocks if formulas.rounded else _cells)(table)
    reference = formulas.refer(expression, names)
    node = {
        "nodetype": "multibinning",
        "inputs": names,
        "edges": [[*map(float, axis)] for axis in edges],
        "content": [reference | {"parameters": cell} for cell in cells],
        "flow": "clamp",
    }
    for name, knots in zip(names, axes, strict=True):
        node = _rewriting(name, _position(name, knots, formulas), node)
    return node


def _cells(table: np.ndarray) -> tuple[list[range], list[list[float]], str]:
    """The edges, each cell's parameters and the formula. The parameters are its position, then its corners."""
    counts = [size - 1 for size in table.shape]
    corners = sliding_window_view(table, (2,) * table.ndim).reshape(math.prod(counts), -1)
    cells = np.column_stack([*np.indices(counts).reshape(table.ndim, -1), corners])
    return [range(size) for size in table.shape], cells.tolist(), _blend(0, table.ndim, table.ndim)


def _blocks(table: np.ndarray) -> tuple[list[range], list[list[float]], str]:
    """As `_cells`, for blocks of cells. After its position, a block has a base, a unit and whole numbers.

    Each block has its own unit, so the flat tail of a rank keeps its small steps.
    """
    sides = [min(side, size - 1) for side, size in zip(_BLOCKS[table.ndim], table.shape, strict=True)]
    table = np.pad(
        table, [(0, (1 - size) % side) for side, size in zip(sides, table.shape, strict=True)], "edge"
    )
    blocks = sliding_window_view(table, [side + 1 for side in sides])[
        tuple(slice(0, None, side) for side in sides)
    ]
    parameters = []
    for index in np.ndindex(blocks.shape[: table.ndim]):
        values = blocks[index].ravel()
        base, unit = float(f"{values.min():.9g}"), float(f"{min(np.ptp(values), 1) / _LEVELS:.3g}") or 1.0
        levels = np.rint((values - base) / unit).astype(int).tolist()
        parameters.append([*np.multiply(index, sides).tolist(), base, unit, *levels])
    numbers = count(table.ndim + 2)

    def summed(axis: int) -> str:
        if axis == table.ndim:
            return f"[{next(numbers)}]"
        shares = (f"max(1-abs({_LETTERS[axis]}-[{axis}]-{knot}),0)" for knot in range(sides[axis] + 1))
        return f"({'+'.join(f'{share}*{summed(axis + 1)}' for share in shares)})"

    edges = [range(0, size, side) for side, size in zip(sides, table.shape, strict=True)]
    return edges, parameters, f"[{table.ndim}]+[{table.ndim + 1}]*{summed(0)}"


def _blend(axis: int, axes: int, first: int) -> str:
    """The interpolation along the axes from `axis` on, between the corners that start at parameter `first`."""
    if axis == axes:
        return f"[{first}]"
    share = f"({_LETTERS[axis]}-[{axis}])"
    low, high = (_blend(axis + 1, axes, first + side * 2 ** (axes - axis - 1)) for side in (0, 1))
    return f"((1-{share})*{low}+{share}*{high})"


def _position(name: str, knots: np.ndarray, formulas: _Formulas) -> Node:
    pieces = [
        formulas.refer("[0]+min(max((x-[1])/[2],0),1)", [name], (index, knots[index], width))
        for index, width in enumerate(np.diff(knots))
    ]
    return {"nodetype": "binning", "input": name, "edges": knots.tolist(), "content": pieces, "flow": "clamp"}
