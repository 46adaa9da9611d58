"""A whole classifier as one C++ header: `classifier.h`, filled in with the model's numbers."""

import base64
import hashlib
import re
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from vhbb_decorr.foundation.atomic import atomic_file
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.version import __version__
from vhbb_decorr.model import identity, row_identity
from vhbb_decorr.model.classifier import Classifier, as_classifier
from vhbb_decorr.model.model import Model
from vhbb_decorr.model.network import MIN_WIDTH, Network
from vhbb_decorr.model.row_identity import RowIdentity
from vhbb_decorr.statistics.placeholders import TOLERANCE

SUFFIXES = (".h", ".hh", ".hpp", ".hxx")
_POOLS = {"singles": ("float", "<f4"), "doubles": ("double", "<f8"), "integers": ("std::int32_t", "<i4")}
_LINE = 4000
_NUMBER, _WHOLE, _TEXT = "double", "std::int64_t", "const std::string&"


def export_header(
    source: Classifier | Model | Path | str, path: Path | str, namespace: str = "vhbb"
) -> list[str]:
    """Write a C++17 header that gives each event its score and category, and needs no library.

    Args:
        source: A classifier, a model, or the folder of a saved one.
        path: The file, which ends in .h.
        namespace: The one that holds `columns`, `score`, `category` and `fold`. Each model of a program needs its own.

    Returns:
        The columns that those functions take, in order.
    """
    path = Path(path)
    if path.suffix.lower() not in SUFFIXES:
        raise ConfigError(f"{path}: the name of a C++ header must end in .h.")
    if not re.fullmatch(r"[A-Za-z]\w*(::[A-Za-z]\w*)*", namespace, re.ASCII):
        raise ConfigError(f"{namespace!r} cannot name a C++ namespace. Use letters, digits and underscores.")
    classifier = as_classifier(source)
    model, numbered = classifier.model, RowIdentity.of(classifier.model)
    kinds = dict.fromkeys(model.columns, _NUMBER)
    kinds |= dict.fromkeys(numbered.columns, _NUMBER if numbered.by_content else _WHOLE)
    if model.group and any(isinstance(group, str) for group in model.networks):
        kinds[model.group] = _TEXT
    place = {name: index for index, name in enumerate(kinds)}
    parameters = ", ".join(f"{kind} c{place[name]}" for name, kind in kinds.items())
    layers = [layer for group in model.networks.values() for network in group for layer in network.layers]

    constants = {
        **{f"mix{index}": factor for index, factor in enumerate(identity.MIXING)},
        "fold_salt": identity.FOLD_SALT,
        "draw_salt": identity.DRAW_SALT,
        "centre": identity.CENTRE,
        "tail": identity.TAIL,
        "central": identity.CENTRAL,
        "smallest": row_identity.SMALLEST,
        "mantissa_bits": row_identity.MANTISSA_BITS,
        "exponent_span": row_identity.EXPONENT_SPAN,
        "min_width": MIN_WIDTH,
        "tolerance": TOLERANCE,
        "count": len(kinds),
        "widest": max(max(weight.shape) for weight, _ in layers),
        "folds": model.split.folds,
        "withholds": model.split.kind == "third",
        "columns": list(kinds),
    }
    fields = {name: _literal(value) for name, value in constants.items()} | {
        "version": __version__,
        "namespace": namespace,
        "data": _data(classifier, place),
        "parameters": parameters,
        "row": ", ".join(
            {_NUMBER: f"c{i}", _WHOLE: f"double(c{i})", _TEXT: "0.0"}[k] for i, k in enumerate(kinds.values())
        ),
        "key": _key(numbered, place),
        "group": _group(model, place),
    }
    fields["digest"] = hashlib.sha256(repr(fields).encode()).hexdigest()[:16]
    fields["functions"] = _functions(fields["digest"], parameters, len(kinds), bool(classifier.categories))
    text = Template(files(__package__).joinpath("classifier.h").read_text("utf-8")).substitute(fields)
    with atomic_file(path) as scratch:
        scratch.write_text(text, "ascii")
    return list(kinds)


def _literal(value: Any) -> str:
    """A user's text is escaped byte by byte, so that it stays text."""
    if isinstance(value, str):
        return (
            '"'
            + "".join(chr(b) if re.match(rb"[\w .-]", bytes([b])) else f"\\{b:03o}" for b in value.encode())
            + '"'
        )
    if isinstance(value, Sequence | np.ndarray):
        return "{" + ", ".join(map(_literal, value)) + "}"
    if isinstance(value, bool | np.bool_):
        return str(bool(value)).lower()
    if isinstance(value, np.uint64):
        return f"{value}ULL"
    return str(value) if isinstance(value, int | np.integer) else repr(float(value))


def _key(numbered: RowIdentity, place: Mapping[str, int]) -> str:
    parts = [f"Key(c{place[name]})" for name in numbered.columns]
    if numbered.by_content:
        terms = zip(numbered.columns, numbered.factors, strict=True)
        parts = [" + ".join(f"word(c{place[name]}) * {_literal(factor)}" for name, factor in terms)]
    return f"event_key({', '.join(['0'] * (3 - len(parts)) + parts)})"


def _group(model: Model, place: Mapping[str, int]) -> str:
    if model.group is None:
        return "0"
    tests = (
        f"c{place[model.group]} == {_literal(group)} ? {index} : "
        for index, group in enumerate(model.networks)
    )
    return "".join(tests) + "-1"


def _functions(digest: str, parameters: str, count: int, has_categories: bool) -> str:
    """They are static, so that two source files can each have another model under the same name."""
    inner = f"::vhbb_model_{digest}"
    event = f"{inner}::event_of({', '.join(f'c{index}' for index in range(count))})"

    def function(kind: str, name: str, arguments: str) -> str:
        return (
            f"static inline {kind} {name}({parameters}) {{\n  return {inner}::{name}_of({arguments});\n}}\n"
        )

    kinds = [("double", "score"), *[("int", "category")] * has_categories]
    seen, unseen = (
        "".join(function(*kind, f"{event}, {flag}") for kind in kinds) for flag in ("false", "true")
    )
    return f"{seen}{function('int', 'fold', f'{event}.key')}\nnamespace unseen {{\n{unseen}}}"


class _Pools:
    """The model's arrays, end to end for each type. Paired folds share most of theirs."""

    def __init__(self) -> None:
        self.content = {name: bytearray() for name in _POOLS}
        self._places: dict[tuple[str, bytes], int] = {}

    def place(self, pool: str, array: np.ndarray) -> int:
        dtype = np.dtype(_POOLS[pool][1])
        raw = np.asarray(array, dtype).tobytes()
        if (pool, raw) not in self._places:
            self._places[pool, raw] = len(self.content[pool]) // dtype.itemsize
            self.content[pool] += raw
        return self._places[pool, raw]


def _data(classifier: Classifier, place: Mapping[str, int]) -> str:
    """The statements that fill the header's `Model`."""
    pools, lines = _Pools(), []
    for value, networks in classifier.model.networks.items():
        # Below all thresholds, in a group that has none.
        edges = (
            classifier.categories.thresholds.get(value, [[np.finfo(float).max]])
            if classifier.categories
            else []
        )
        lines.append("made.groups.emplace_back();")
        lines += [
            f"made.groups.back().thresholds.push_back({_literal(np.array(row, float))});" for row in edges
        ]
        lines += [
            f"made.groups.back().networks.push_back({_literal(_network(n, place, pools))});" for n in networks
        ]
    for pool, raw in pools.content.items():
        text = base64.b64encode(raw).decode().rstrip("=")
        pieces = "".join(f'\n"{text[start : start + _LINE]}",' for start in range(0, len(text), _LINE))
        lines.append(f"made.{pool} = decoded<{_POOLS[pool][0]}>({{{pieces}}});")
    return "\n".join(f"    {line}" for line in lines)


def _network(network: Network, place: Mapping[str, int], pools: _Pools) -> list[Any]:
    """The fields of the header's `Network`."""
    scaling, gaps, forest = network.scaling, network.gaps, network.forest
    limits = scaling.low, scaling.high, scaling.log.astype(bool), scaling.mean, scaling.scale
    trees: list[Any] = [0] * 5
    if forest:
        trees = [*forest.features.shape, pools.place("integers", forest.features)]
        trees += [pools.place("singles", array) for array in (forest.cuts, forest.leaves)]
    steps = []
    for step in (step for transform in network.transforms for step in transform.steps):
        axes = [*((place[name], knots) for name, knots in step.knots.items()), (-1, step.score_knots)]
        listed = [[column, len(knots), pools.place("doubles", knots)] for column, knots in axes]
        steps.append([listed, pools.place("doubles", step.table), *step.bounds])
    return [
        [[place[name], *row] for name, *row in zip(network.inputs, *limits, strict=True)],
        [
            [place[name], gaps.stand_ins[name], marks]
            for name, marks in gaps.placeholders.items()
            if name in place
        ],
        [place[name] for name in gaps.flagged(network.inputs)],
        [[*w.shape[::-1], pools.place("singles", w.T), pools.place("singles", b)] for w, b in network.layers],
        network.gaussians,
        np.uint64(network.seed),
        trees,
        steps,
    ]
