"""What a trained network does on events that it did not train on."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import kolmogorov

from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.model.network import Network
from vhbb_decorr.model.scaling import thin
from vhbb_decorr.statistics.bins import effective_events
from vhbb_decorr.statistics.flatness import Flatness, flatness
from vhbb_decorr.statistics.quantiles import thresholds
from vhbb_decorr.statistics.sculpting import ProtectedBins, is_sculpted, noisier
from vhbb_decorr.training.data import TrainingData
from vhbb_decorr.training.event_split import FoldEvents
from vhbb_decorr.training.nuisance import passing_sums

_EVENTS = 400_000
_REPLICAS = 100
# A warning needs an effect that is both significant and large: with many events, any is significant.
_P_VALUE = 0.002
_MAX_DISTANCE = 0.1
_MAX_DISTANCE_WITH_TREES = 0.25  # at their best, boosted trees fit their training events far more closely


@dataclass(frozen=True, eq=False)
class _Scores:
    score: np.ndarray
    weight: np.ndarray
    effective: float

    def below(self, points: np.ndarray, side: Any = "right") -> np.ndarray:
        """The share of the weight up to each point. The scores are sorted."""
        running = np.concatenate([[0], np.cumsum(self.weight)])
        return running[np.searchsorted(self.score, points, side)] / running[-1]


def check_network(
    data: TrainingData, part: FoldEvents, network: Network, settings: TrainingSettings
) -> dict[str, Any]:
    """Flatness, nuisances, and train against test. A figure that the events are too few for is left out."""
    samples = {"train": thin(data.real(part.train), _EVENTS), "test": thin(part.held_out, _EVENTS)}
    scores = {name: network.score(data.columns, data.keys, rows) for name, rows in samples.items()}
    judged = "test" if len(part.held_out) else "train"
    rows, weight = samples[judged], data.weights[samples[judged]].astype(float)
    bins, passing = protected_bins(data, rows), passes(data, rows, scores[judged], settings)
    trained, background = data.real(part.train[~data.is_signal[part.train]]), ~data.is_signal[rows]
    learnt, seen = data.weights[trained].astype(float), weight[background]
    # The candidates of one event count as one.
    noise = max(_effective(seen) / (data.effective_events(rows[background], seen) or np.inf), 1)
    if network.transforms and judged == "test":  # which adds the noise that it was fitted to
        noise *= 1 + _effective(seen) / (_effective(learnt) or np.inf)

    def flatness_among(among: np.ndarray | bool) -> dict[str, Any]:
        pairs = {name: noisier(bins.pair(name, passing, weight * among), noise) for name in bins.edges}
        return {name: vars(flatness(*pairs[name], _REPLICAS, np.random.default_rng(0))) for name in pairs}

    check: dict[str, Any] = {
        "held_out": judged == "test",
        "trees": len(network.forest.cuts) if network.forest else 0,
        "training_background": {"weight": learnt.sum(), "squares": learnt @ learnt},
        "flatness": flatness_among(True),
    }
    if settings.per_process:
        check["process_flatness"] = {
            name: flatness_among(data.processes[rows] == index)
            for index, name in enumerate(data.process_names)
        }
    if data.nuisances:
        check["nuisance"] = {
            label.name: passing_sums(label, rows, weight, ~background, passing) for label in data.nuisances
        }

    sides = {name: _sides(data, samples[name], scores[name]) for name in samples}
    comparison: dict[str, Any] = {
        f"auc_{name}": _auc(**side) for name, side in sides.items() if len(side) == 2
    }
    for name, test in sides["test"].items():
        if name in sides["train"]:
            comparison[name] = _kolmogorov_smirnov(sides["train"][name], test)
    return check | {"train_against_test": comparison}


def protected_bins(data: TrainingData, rows: np.ndarray) -> ProtectedBins:
    """These rows, binned in each protected variable."""
    discrete = [variable.name for variable in data.variables if variable.levels]
    return ProtectedBins(data.protected(rows), discrete, data.weights[rows], data.is_signal[rows])


def _effective(weights: np.ndarray) -> float:
    return float(effective_events(weights.sum(), weights @ weights))


def passes(data: TrainingData, rows: np.ndarray, score: np.ndarray, settings: TrainingSettings) -> np.ndarray:
    """Which of the rows pass the working point."""
    side = data.is_signal[rows] != bool(settings.background_efficiency)
    if not (weight := data.weights[rows][side].astype(float)).sum() > 0:
        return np.zeros(len(rows), bool)
    return score >= thresholds(score[side], weight, settings.background_efficiency or settings.working_point)


def _sides(data: TrainingData, rows: np.ndarray, score: np.ndarray) -> dict[str, _Scores]:
    order, found = np.argsort(score), {}
    for name, is_signal in ("signal", True), ("background", False):
        side = order[data.is_signal[rows[order]] == is_signal]
        if (weight := data.weights[rows[side]].astype(float)).sum() > 0:
            found[name] = _Scores(score[side], weight, data.effective_events(rows[side], weight))
    return found


def _auc(signal: _Scores, background: _Scores) -> float:
    beaten = (background.below(signal.score, "left") + background.below(signal.score, "right")) / 2
    return float(np.average(beaten, weights=signal.weight))


def _kolmogorov_smirnov(train: _Scores, test: _Scores) -> dict[str, float]:
    points = np.concatenate([train.score, test.score])
    distance = float(np.abs(train.below(points) - test.below(points)).max())
    size = 1 / (1 / train.effective + 1 / test.effective)
    return {"distance": distance, "p_value": float(kolmogorov(distance * np.sqrt(size))), "effective": size}


def warnings_for(check: Mapping[str, Any], label: str, floor: float | None) -> Iterator[str]:
    """What is wrong with a network. `floor` is the 1/JSD that it should have reached."""
    events = "held-out" if check["held_out"] else "training"
    for name, found in check["flatness"].items():
        if floor and is_sculpted(Flatness(**found), floor, _P_VALUE):
            yield (
                f"Decorrelation failed: the {label} sculpts {name}. On {events} background 1/JSD is "
                f"{found['inverse_jsd']:.3g}, where at least {floor:.3g} is expected and an independent score "
                f"gives about {found['noise_floor']:.0f}. Use a larger λ, more steps, another seed or a transform."
            )
    comparison = check["train_against_test"]
    limit = _MAX_DISTANCE_WITH_TREES if check.get("trees") else _MAX_DISTANCE
    for name in ("signal", "background"):
        found = comparison.get(name)
        if found and found["p_value"] < _P_VALUE and found["distance"] > limit:
            yield (
                f"The {label} is overtrained: its {name} scores on training and held-out events differ "
                f"(Kolmogorov–Smirnov distance {found['distance']:.2f}, p = {found['p_value']:.1g}). "
                "Held-out results stay unbiased, but fewer steps or more events would improve them."
            )
    auc = comparison.get("auc_test" if check["held_out"] else "auc_train")
    if auc is not None and auc < 0.52:
        yield (
            f"The {label} does not separate signal from background: its AUC on {events} events is {auc:.3f}. "
            "Check the labels and the inputs, or use a smaller λ or more steps."
        )
