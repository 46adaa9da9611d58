"""DisCo, scoring, and training at ten times the events."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from benchmarks import training_baselines as plain
from benchmarks.timing import Ratio, interleave, peak_memory
from benchmarks.training_baselines import tf
from vhbb_decorr import TrainingData, TrainingSettings, train
from vhbb_decorr.model.network import Network
from vhbb_methods.distance_correlation import by_sorting

INPUTS = [f"x{index}" for index in range(8)]


def toy(count: int, groups: int = 1) -> TrainingData:
    """Positive, skewed inputs like a collider's. The first is a mass in which the signal peaks."""
    rng = np.random.default_rng(0)
    labels = rng.random(count, np.float32) < 0.4
    shift = labels * np.float32(0.4)
    columns = {name: np.exp(rng.standard_normal(count, np.float32) * 0.5 + shift) for name in INPUTS}
    columns["x0"][labels] **= np.float32(0.3)
    columns["group"] = rng.integers(groups, size=count, dtype=np.int8)
    weights = rng.random(count, np.float32) + np.float32(0.5)
    return TrainingData.from_columns(
        columns, inputs=INPUTS, protect=["x0"], labels=labels, weights=weights, group="group"
    )


def plain_loop(data: TrainingData) -> Callable[[int], None]:
    events = np.log([data.columns[name] for name in INPUTS]).T
    return plain.plain_loop(events[data.is_signal], events[~data.is_signal])


def _disco(scale: float) -> list[Ratio]:
    rng = np.random.default_rng(0)
    count = max(round(5000 * scale), 100)
    mass = rng.normal(size=count)
    # Distinct in float32: at a tie the two forms pick different subgradients.
    score = (np.argsort(np.argsort(rng.normal(size=count) + np.exp(-(mass**2)))) + 0.5) / count
    arrays = score, mass, rng.uniform(0.2, 2, count)

    def compiled(formula: Callable[..., Any], dtype: Any) -> Callable[[], list[np.ndarray]]:
        @tf.function(jit_compile=True, autograph=False)
        def both(x: Any, y: Any, weight: Any) -> Any:
            with tf.GradientTape() as tape:
                tape.watch(x)
                value = formula(x, y, weight)
            return value, tf.convert_to_tensor(tape.gradient(value, x))

        tensors = [tf.constant(array.astype(np.float32), dtype) for array in arrays]
        return lambda: [result.numpy() for result in both(*tensors)]

    contenders = {
        "sorted": compiled(by_sorting, tf.float32),
        "pairs": compiled(plain.textbook_distance_correlation, tf.float32),
    }
    exact = compiled(plain.textbook_distance_correlation, tf.float64)()
    errors = [
        np.abs(a - b).max() / np.abs(b).max() for a, b in zip(contenders["sorted"](), exact, strict=True)
    ]
    contenders["pairs"]()
    seconds = interleave(contenders, 15)
    detail = f"{1e3 * seconds['sorted']:.1f} against {1e3 * seconds['pairs']:.0f} ms"
    what = f"DisCo value and gradient, batch {count}"
    return [
        Ratio(what, "the O(N²) formula under XLA", seconds["pairs"] / seconds["sorted"], 20, detail=detail),
        Ratio("DisCo's relative error", "the O(N²) formula in doubles", float(max(errors)), 1e-5, False),
    ]


def _tensorflow_scorer(network: Network) -> Callable[[Any], Any]:
    scaling = network.scaling
    low, high, mean, spread = (
        np.float32(a) for a in (scaling.low, scaling.high, scaling.mean, scaling.scale)
    )

    def score(events: Any) -> Any:
        values = tf.clip_by_value(events, low, high)
        values = (tf.where(scaling.log, tf.math.log(values), values) - mean) / spread
        for weight, bias in network.layers[:-1]:
            values = tf.nn.relu(values @ weight.T + bias)
        head = values @ network.layers[-1][0].T + network.layers[-1][1]
        return tf.sigmoid(head[:, 0] + tf.nn.softplus(head[:, 1]) * tf.random.normal([events.shape[0]]))

    return score


def _scoring(scale: float) -> list[Ratio]:
    data = toy(max(round(1e6 * scale), 1000))
    model = train(toy(6000), TrainingSettings(method="plain", steps=100, split="third"))
    columns = {**data.columns, "group": data.groups}
    scorer = _tensorflow_scorer(model.networks[0][0])
    graph, xla = (tf.function(scorer, jit_compile=jit, autograph=False) for jit in (False, True))

    def on_cpu(function: Callable[[Any], Any]) -> Callable[[], object]:
        def run() -> object:
            with tf.device("CPU"):
                return function(tf.stack([columns[name] for name in INPUTS], axis=1)).numpy()

        return run

    contenders = {
        "numba": lambda: model.score(columns, data.keys, True),
        "": on_cpu(graph),
        "XLA": on_cpu(xla),
    }
    interleave(contenders, 1)
    seconds = interleave(contenders, 7)
    ns = {name: 1e9 * value / len(data.keys) for name, value in seconds.items()}
    return [
        Ratio("scoring, one core", baseline, ns[name] / ns["numba"], target, detail=detail)
        for name, baseline, target in (("", "the TensorFlow network", 3), ("XLA", "the same under XLA", None))
        for detail in [f"{ns['numba']:.0f} against {ns[name]:.0f} ns an event"]
    ]


def _train_alone(events: int, steps: int | None) -> tuple[float, float]:
    data = toy(events, groups=2)
    start = time.perf_counter()
    train(data, TrainingSettings(steps=steps))
    return time.perf_counter() - start, peak_memory()


def _growth(scale: float) -> list[Ratio]:
    sizes = [max(round(2.4e6 * scale), 1000) * factor for factor in (1, 10)]
    found = []
    for events in sizes:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            found.append(fresh.submit(_train_alone, events, None if scale >= 1 else 10).result())
    return [
        Ratio(
            f"default training on {sizes[1]:,} events, {what}",
            f"{sizes[0]:,} events",
            large / small,
            10,
            False,
            f"{large:.1f} against {small:.1f} {unit}",
        )
        for what, unit, small, large in zip(("time", "peak memory"), ("s", "GB"), *found, strict=True)
    ]


def measure(scale: float) -> list[Ratio]:
    # Growth comes first: a child's peak memory starts from its parent's.
    return [ratio for part in (_growth, _disco, _scoring) for ratio in part(scale)]
