"""A whole model as one ONNX file, checked against our own scoring before it is written."""

from collections.abc import Mapping
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from vhbb_decorr.foundation.atomic import atomic_file
from vhbb_decorr.foundation.errors import ConfigError, StorageError, VhbbError
from vhbb_decorr.foundation.version import __version__
from vhbb_decorr.model.categories import Categories
from vhbb_decorr.model.classifier import Classifier, as_classifier
from vhbb_decorr.model.model import Model
from vhbb_decorr.model.row_identity import RowIdentity

FORMAT_VERSION = 1
_PROBES = 2000
_TOLERANCE = 1e-4
_STRAYS = 0.01  # where a transform is steep, it magnifies the rounding of single precision


def export_onnx(model: Classifier | Model | Path | str, path: Path | str) -> float:
    """Write a model as an ONNX graph, with its transforms, folds and random draw.

    The graph has an input of shape (events,) for each column: int64 for event numbers, else float64. Its
    outputs are `score`, `fold` and, if the model has categories, `category`, with `output_` before a name that
    an input has.

    Args:
        model: A classifier, a model, or the folder of a saved one.
        path: The file, which ends in .onnx.

    Returns:
        The largest difference between onnxruntime's score and ours on random events.
    """
    path = Path(path)
    if path.suffix.lower() != ".onnx":
        raise ConfigError(f"{path}: the name of an exported model must end in .onnx.")
    try:
        import onnx  # noqa: F401
        import onnxruntime
    except ImportError:
        raise VhbbError("Exporting needs ONNX. Install it with `pip install 'vhbb-decorr[onnx]'`.") from None
    classifier = as_classifier(model)
    model, categories = classifier.model, classifier.categories
    raw = _build(model, categories).SerializeToString()

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(raw, options, providers=["CPUExecutionProvider"])
    probes = _probes(model)
    keys = RowIdentity.of(model).keys(probes)
    scores, folds, *found = session.run(None, probes)
    difference = np.abs(scores - model.score(probes, keys, unseen=True, check=False))
    wanted = [categories.assign(scores, probes.get(model.group or ""), folds)] if categories else []
    if (
        not np.array_equal([folds, *found], [model.fold(keys), *wanted])
        or np.mean(~(difference <= _TOLERANCE)) > _STRAYS
    ):
        raise StorageError(
            f"{path}: not written, because onnxruntime {onnxruntime.__version__} does not reproduce the "
            f"model (scores differ by up to {difference.max():.2g}). Upgrade onnxruntime, and report this."
        )
    with atomic_file(path) as scratch:
        scratch.write_bytes(raw)
    return float(difference.max())


def _types(model: Model) -> dict[str, Any]:
    identity = RowIdentity.of(model)
    return dict.fromkeys(model.columns, np.float64) | dict.fromkeys(
        identity.columns, np.float64 if identity.by_content else np.int64
    )


def _build(model: Model, categories: Categories | None) -> Any:
    from vhbb_decorr.export import onnx_graph as twins

    if not all(group is None or isinstance(group, int | float) for group in model.networks):
        raise ConfigError(
            f"The model's group '{model.group}' holds text. Train it with numbers to export it."
        )
    types = _types(model)
    graph = twins.Graph(types)
    inputs = {name: graph.input(name, dtype) for name, dtype in types.items()}
    columns = {name: value if value.dtype == float else value.cast(float) for name, value in inputs.items()}
    key = twins.keys(RowIdentity.of(model), inputs)
    fold = twins.folds(key, model.split.folds)
    seeds = {net.seed for group in model.networks.values() for net in group if net.gaussians}
    draws = {seed: twins.draws(key, seed) for seed in sorted(seeds)}

    result = graph.constant(np.array(np.nan))
    for group, networks in model.networks.items():
        scores = [twins.score(net, columns, draws.get(net.seed)) for net in networks]
        chosen = scores[0]
        for index, score in enumerate(scores[1:], 1):
            chosen = fold.compare("Equal", index).choose(score, chosen)
        result = (
            chosen
            if model.group is None
            else columns[model.group].compare("Equal", group).choose(chosen, result)
        )
    optional = model.placeholders.keys() - set(RowIdentity.of(model).columns)
    finite = [v.op("Abs").compare("Less", np.inf) for name, v in columns.items() if name not in optional]
    result = reduce(lambda a, b: a.op("And", b), finite).choose(result, np.nan)

    metadata = {
        "format_version": FORMAT_VERSION,
        "method": model.info.get("method"),
        "split": model.split.kind,
    }
    outputs = {"score": result, "fold": fold}
    if categories:
        outputs["category"] = twins.category(categories, result, columns.get(model.group or ""), fold)
    outputs = {_free(name, types): value for name, value in outputs.items()}
    return graph.finish(outputs, {name: str(value) for name, value in metadata.items()}, __version__)


def _free(name: str, taken: Mapping[str, Any]) -> str:
    return _free(f"output_{name}", taken) if name in taken else name


def _probes(model: Model) -> dict[str, np.ndarray]:
    """Random events, spread like the training events in each input."""
    rng, types = np.random.default_rng(0), _types(model)
    first = next(iter(model.networks.values()))[0]
    probes = {name: rng.uniform(0, 2**40, _PROBES) for name in types}
    for transform in first.transforms:
        for name, knots in transform.knots.items():
            probes[name] = np.interp(rng.uniform(-1, len(knots), _PROBES), np.arange(len(knots)), knots)
    for index, name in enumerate(first.inputs):
        values = rng.normal(first.scaling.mean[index], first.scaling.scale[index], _PROBES)
        probes[name] = np.exp(values) if first.scaling.log[index] else values
    for name, placeholders in model.placeholders.items():
        if name in types and placeholders:
            probes[name][rng.random(_PROBES) < 0.1] = placeholders[0]
    if model.group is not None:
        probes[model.group] = rng.choice(list(model.networks), _PROBES)
    return {name: probes[name].astype(dtype) for name, dtype in types.items()}
