"""A model's transforms alone as correctionlib JSON, checked with correctionlib before it is written."""

import gzip
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vhbb_decorr.export.correction_nodes import Formulas, Node, filling, in_turn, interpolation, rewriting
from vhbb_decorr.foundation.atomic import atomic_file
from vhbb_decorr.foundation.errors import ConfigError, StorageError
from vhbb_decorr.foundation.version import __version__
from vhbb_decorr.model.gaps import Gaps
from vhbb_decorr.model.model import Model
from vhbb_decorr.model.network import Network
from vhbb_decorr.model.transform import Transform

SUFFIXES = (".json", ".json.gz")
FORMAT_VERSION = 1
_PROBES = 2000
_TOLERANCE = 1e-5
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


@dataclass(frozen=True, eq=False)
class _Map:
    """What one group and fold does. With `passing`, that network first squeezes a given score."""

    steps: Sequence[Transform]
    passing: Network | None = None
    gaps: Gaps = field(default_factory=Gaps)


def export_correctionlib(
    source: Transform | Model | Path | str, path: Path | str, name: str = "transform"
) -> str:
    """Write a `Transform`, or the transforms of a model or of the one saved in a folder, as one correction.

    Its inputs are the score, the protected variables, and for a model its group and fold where it has
    several. Returns a description of them, which says what score it takes. `path` ends in .json or .json.gz.
    """
    import correctionlib

    path = Path(path)
    if not path.name.lower().endswith(SUFFIXES):
        raise ConfigError(f"{path}: the name of a correctionlib file must end in .json or .json.gz.")
    selectors: list[Node]
    if isinstance(source, Transform):
        maps, selectors, score, meaning = {(): _Map(source.steps)}, [], "score", _FITTED
    else:
        maps, selectors, score, meaning = _of_model(
            source if isinstance(source, Model) else Model.load(source)
        )
    protected = list(
        dict.fromkeys(axis for own in maps.values() for step in own.steps for axis in step.knots)
    )
    inputs = [_variable(axis, "real", "A protected variable, in the units of the fit.") for axis in protected]
    for variable in selectors:
        inputs.append(variable | {"name": _free(variable["name"], inputs)})
    inputs.insert(0, _variable(score := _free(score, inputs), "real", meaning))

    formulas = Formulas()
    names = [variable["name"] for variable in inputs[1 + len(protected) :]]
    data = _select(names, {place: _chain(own, score, formulas) for place, own in maps.items()})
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
    text = json.dumps(document, separators=(",", ":"), allow_nan=False, ensure_ascii=False)

    evaluator = correctionlib.CorrectionSet.from_string(text)[name]
    for place, own in maps.items():
        if not (difference := _difference(own, protected, place, evaluator.evaluate)) <= _TOLERANCE:
            raise StorageError(
                f"{path}: not written, because correctionlib {correctionlib.__version__} does not reproduce the "
                f"transform (scores differ by up to {difference:.2g}). Upgrade correctionlib, and report this."
            )
    with atomic_file(path) as scratch:
        raw = text.encode()
        scratch.write_bytes(gzip.compress(raw, 6, mtime=0) if path.suffix.lower() == ".gz" else raw)
    return "\n".join(
        [f"The correction '{name}' takes:", *(f"  {v['name']}: {v['description']}" for v in inputs)]
    )


def _of_model(model: Model) -> tuple[dict[tuple[Any, ...], _Map], list[Node], str, str]:
    """The map for each group and fold, the inputs that choose one, and the score's name and meaning."""
    if not all(network.transforms for own in model.networks.values() for network in own):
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
        {"key": key, "value": _select(names[1:], {own[1:]: n for own, n in nodes.items() if own[0] == key})}
        for key in dict.fromkeys(place[0] for place in nodes)
    ]
    return {"nodetype": "category", "input": names[0], "content": content}


def _chain(own: _Map, score: str, formulas: Formulas) -> Node:
    rules = [interpolation(step, score, formulas) for step in own.steps]
    node = in_turn(score, [*(_squeeze(own.passing, score, formulas) if own.passing else ()), *rules])
    for name in dict.fromkeys(axis for step in own.steps for axis in step.knots):
        if name in own.gaps.placeholders:
            node = rewriting(name, filling(name, name, own.gaps, formulas), node)
    return node


def _squeeze(network: Network, score: str, formulas: Formulas) -> Iterator[Node]:
    scaling = network.scaling
    if network.inputs[0] in network.gaps.placeholders:
        yield filling(score, network.inputs[0], network.gaps, formulas)
    limits = scaling.low[0], scaling.high[0], scaling.mean[0], scaling.scale[0]
    yield formulas.refer("(min(max(x,[0]),[1])-[2])/[3]", [score], limits)
    # Veltkamp's splitting rounds to single precision as the network does, so that tied scores stay tied.
    yield formulas.refer("x*[0]-(x*[0]-x)", [score], [2**29 + 1])
    yield formulas.refer("1/(1+exp(0-x))", [score])


def _difference(
    own: _Map, protected: Sequence[str], place: tuple[Any, ...], evaluate: Callable[..., Any]
) -> float:
    """The largest one on random events, which lie on, between and beyond the knots."""
    spread = partial(_spread, np.random.default_rng(0))
    columns = {name: spread(knots) for step in own.steps for name, knots in step.knots.items()}
    if own.passing:
        limits = own.passing.scaling.low[0], own.passing.scaling.high[0]
        columns[own.passing.inputs[0]] = spread(np.linspace(*limits, 50))
    for start, name in enumerate(columns.keys() & own.gaps.placeholders.keys()):
        missing = [np.nan, *own.gaps.placeholders[name]]
        columns[name][start * 10 :][: len(missing)] = missing
    if network := own.passing:
        score = columns[network.inputs[0]]
        wanted = network.score(columns, np.zeros(_PROBES, np.uint64), np.arange(_PROBES))
    else:
        wanted = score = spread(own.steps[0].score_knots)
        for step in own.steps:
            wanted = step.apply(wanted, {name: own.gaps.filled(name, columns[name]) for name in step.knots})
    found = evaluate(score, *(columns.get(name, score) for name in protected), *place)
    return float(np.abs(found - wanted).max() / np.ptp(own.steps[-1].bounds))


def _spread(rng: np.random.Generator, knots: np.ndarray) -> np.ndarray:
    position = rng.uniform(-1, len(knots), _PROBES)
    position[::10] = position[::10].round()
    return np.interp(position, np.arange(-1, len(knots) + 1), [knots[0] - 1, *knots, knots[-1] + 1])
