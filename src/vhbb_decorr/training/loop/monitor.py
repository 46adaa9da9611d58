"""Mutual information of the score and the first protected variable, measured while a network trains."""

import numpy as np
import tensorflow as tf
from scipy.special import logsumexp, ndtri

from vhbb_decorr.methods.perceptron import perceptron, perceptron_arrays
from vhbb_decorr.model.network import Network
from vhbb_decorr.model.scaling import thin
from vhbb_decorr.statistics.information import binned_information
from vhbb_decorr.training.batch_table import mid_ranks
from vhbb_decorr.training.data import TrainingData
from vhbb_decorr.training.event_split import FoldEvents
from vhbb_decorr.training.loop.compiled import Adam, Compiled, branch, unflatten, uniform

ESTIMATORS = ("mine", "tukey_mosteller", "bendat_piersol", "cellucci")

_EVENTS = 100_000
_POOL = 2**15
_BATCH = 400
_LAYERS = (2, 24, 24, 1)
_SHAPES = [array.shape for array in perceptron_arrays(_LAYERS, np.random.default_rng(0))]
_FIRST_UPDATES, _UPDATES = 600, 200
_RATE = 1e-2
_SHUFFLES = 4


def _fit_critic(critic: Adam, pool: tf.Tensor, key: tf.Tensor, updates: tf.Tensor) -> Adam:
    def update(count: tf.Tensor, critic: Adam) -> tuple[tf.Tensor, Adam]:
        rows = tf.cast(uniform(branch(key, count), 2, _BATCH) * _POOL, tf.int32)
        joint = tf.transpose(tf.gather(pool, rows))
        pairs = tf.concat([joint, tf.stack([joint[0], tf.roll(joint[1], 1, 0)])], axis=1)
        with tf.GradientTape() as tape:
            tape.watch(critic.values)
            together, apart = tf.split(perceptron(unflatten(critic.values, _SHAPES), pairs)[0], 2)
            loss = tf.reduce_logsumexp(apart) - tf.reduce_mean(together)
        rate = _RATE * tf.cast(1 - count / updates, tf.float32)
        return count + 1, critic.descend(tape.gradient(loss, critic.values), rate, 0.9)

    return tf.while_loop(lambda count, _: count < updates, update, (0, critic))[1]


_compiled_fit = Compiled(_fit_critic)


def _gaussian(rank: np.ndarray) -> np.ndarray:
    return ndtri(np.clip(rank, 1e-3, 1 - 1e-3))


class Mine:
    """MINE with a critic of its own, so that it works for every method and cannot affect the training.

    The critic learns on one sample and the bound is evaluated on another, where it cannot be inflated by
    memorising. It carries over from one estimate to the next. Weights enter as |w|.
    """

    def __init__(self) -> None:
        self._rng = np.random.default_rng(0)
        self._critic = Adam.start(perceptron_arrays(_LAYERS, self._rng))
        self._updates = _FIRST_UPDATES

    def estimate(self, learn: np.ndarray, judge: np.ndarray) -> float:
        """Each sample has the rows x, y and weight."""
        # Ranks leave the information as it is, and keep the critic's task alike as the score evolves.
        maps = [mid_ranks(row, np.abs(learn[2])) for row in learn[:2]]
        known, fresh = (
            np.array(
                [_gaussian(np.interp(row, *knots)) for row, knots in zip(sample, maps, strict=False)],
                np.float32,
            )
            for sample in (learn, judge)
        )
        cumulative = np.cumsum(np.abs(learn[2]))
        pool = known.T[np.searchsorted(cumulative, (np.arange(_POOL) + 0.5) / _POOL * cumulative[-1])]
        key = self._rng.integers(2**32, dtype=np.uint32)
        self._critic = _compiled_fit(self._critic, pool, key, np.int32(self._updates))
        self._updates = _UPDATES

        arrays = unflatten(self._critic.values, _SHAPES)
        weight = np.abs(judge[2])
        one = np.tile(np.arange(len(weight)), _SHUFFLES)
        other = np.concatenate([self._rng.permutation(len(weight)) for _ in range(_SHUFFLES)])
        together = perceptron(arrays, fresh).numpy()[0]
        apart = perceptron(arrays, np.stack([fresh[0, one], fresh[1, other]])).numpy()[0]
        pair = weight[one] * weight[other]
        return float(np.average(together, weights=weight) - logsumexp(apart, b=pair / pair.sum()))


class Monitor:
    """All four estimators on one network's held-out background."""

    def __init__(self, data: TrainingData, part: FoldEvents) -> None:
        self._data = data
        known = ~np.isnan(data.columns[data.variables[0].name])
        self._rows = [
            thin(rows[~data.is_signal[rows] & (data.weights[rows] != 0) & known[rows]], _EVENTS)
            for rows in (part.train, part.held_out)
        ]
        self._mine = Mine()
        self.record: dict[str, list[float]] = {name: [] for name in ("step", *ESTIMATORS)}

    def measure(self, step: int, network: Network) -> None:
        data = self._data
        if len(self._rows[1]) < 2:
            return
        protected = data.columns[data.variables[0].name]
        learn, judge = (
            np.stack([network.score(data.columns, data.keys, rows), protected[rows], data.weights[rows]])
            for rows in self._rows
        )
        found = {"step": step, "mine": self._mine.estimate(learn, judge), **binned_information(*judge)}
        for name, values in self.record.items():
            values.append(found[name])
