"""Decorrelating somebody's own Keras network."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy.spatial.distance import jensenshannon
from sklearn.metrics import roc_auc_score

from tests.core.methods.textbook import FlatSignal
from vhbb_decorr import AnalysisWarning, DecorrelatedModel, DecorrelationPenalty, InputError, MethodError

# Keras's variables predate NumPy 2's protocol for conversion.
pytestmark = pytest.mark.filterwarnings("ignore:__array__ implementation:DeprecationWarning")


def toy(count, seed):
    rng = np.random.default_rng(seed)
    label = np.arange(count) % 2
    mass = np.where(label, rng.normal(125, 12, count), 50 + rng.exponential(70, count))
    inputs = [(mass - 120) / 50, rng.normal(1.2 * label), rng.normal(0.6 * label + (mass - 120) / 100)]
    return np.column_stack(inputs).astype(np.float32), label, mass


X, Y, MASS = toy(40_000, 0)


def network():
    keras.utils.set_random_seed(0)
    dense = keras.layers.Dense
    return keras.Sequential([keras.Input((3,)), dense(24, "relu"), dense(24, "relu"), dense(1, "sigmoid")])


def judge(trained):
    """AUC, and 1/JSD at half of the signal, on new events."""
    x, label, mass = toy(40_000, 1)
    score = trained(x).numpy()[:, 0]
    passing = (label == 0) & (score > np.median(score[label == 1]))
    counts = np.histogram(mass[passing], np.quantile(mass[label == 0], np.linspace(0, 1, 11)))[0]
    return roc_auc_score(label, score), jensenshannon(counts, np.ones(10), 2) ** -2


def fitted(*arguments, **fit):
    model = DecorrelatedModel(network(), *arguments)
    model.compile(keras.optimizers.Adam(3e-3), "binary_crossentropy", metrics=["AUC"])
    return model, model.fit(X, Y, protected=MASS, verbose=0, **{"epochs": 10} | fit).history


def test_fit_decorrelates_whatever_the_unit_of_the_weights(tmp_path):
    plain = network()
    plain.compile(keras.optimizers.Adam(3e-3), "binary_crossentropy")
    plain.fit(X, Y, 1000, epochs=3, verbose=0)
    assert judge(plain)[1] < 3
    model, history = fitted(
        "mind", sample_weight=np.full(len(Y), 1e3), validation_split=0.1, validation_freq=10
    )
    auc, flatness = judge(model.network)
    assert auc > 0.8 and flatness > 30 and history["val_AUC"][-1] > 0.78
    model.save(tmp_path / "whole.keras")
    again = keras.saving.load_model(tmp_path / "whole.keras")
    assert all(map(np.array_equal, again.get_weights(), model.get_weights()))


def test_the_layer_decorrelates_in_a_loop_of_one_s_own():
    own, penalty, optimiser = network(), DecorrelationPenalty("disco"), keras.optimizers.Adam(3e-3)

    @tf.function
    def step(x, y, mass):
        with tf.GradientTape() as tape:
            score = own(x)
            loss = keras.losses.BinaryCrossentropy()(y, score) + penalty(score, mass, y)
        optimiser.apply(tape.gradient(loss, own.trainable_weights), own.trainable_weights)

    for rows in np.random.default_rng(0).integers(len(Y), size=(400, 1000)):
        step(X[rows], Y[rows], MASS[rows])
    auc, flatness = judge(own)
    assert auc > 0.78 and flatness > 20


def test_weights_count_like_repeated_events_and_the_signal_only_where_it_is_asked_for():
    score, copies = 1 / (1 + np.exp(-X[:600, 2])), 1 + 4 * (MASS[:600] > 100)
    events = score, MASS[:600], Y[:600]
    penalty = DecorrelationPenalty("disco")
    weighted = float(penalty(*events, copies))
    assert weighted == pytest.approx(float(penalty(*(np.repeat(own, copies) for own in events))), rel=0.01)
    assert weighted != pytest.approx(float(penalty(*events)), rel=0.05)
    other = np.where(Y[:600], MASS[:600] / 300, score), MASS[:600], Y[:600]
    assert float(penalty(*other)) == float(penalty(*events))
    in_signal = DecorrelationPenalty(FlatSignal)
    assert float(in_signal(*other)) > 10 * float(in_signal(*events))
    assert float(penalty(score, MASS[:600], np.ones(600))) == 0
    assert np.isnan(penalty(score, np.where(score > 0.6, np.nan, MASS[:600]), Y[:600]))


def test_the_adversary_learns_only_in_training_and_takes_discrete_variables():
    penalty = DecorrelationPenalty("emax", discrete={1: (2, 3)}, options={"hidden": [8]}, from_logits=True)
    events = X[:900, 2], np.column_stack([MASS, 2 + (X[:, 2] > 0)])[:900], Y[:900]
    before = float(penalty(*events, training=False))
    assert float(penalty(*events, training=False)) == before and not penalty.trainable_weights
    assert [float(penalty(*events)) for _ in range(30)][-1] > before + 0.1


def test_misuse_is_explained():
    for method in "mind+quantile", "planing", "plain":
        with pytest.raises(MethodError, match="a penalty alone"):
            DecorrelationPenalty(method)
    with pytest.raises(InputError, match="wrap your network in DecorrelatedModel"):
        DecorrelationPenalty("disco")(Y, X[:, :1])
    model = DecorrelatedModel(network(), "disco")
    model.compile("adam", "binary_crossentropy")
    for given, message in [
        ({"y": Y}, r"fit\(x, y, protected=mass\)"),
        ({"y": Y, "protected": MASS[1:]}, "one value for each of 40000"),
        ({"y": Y, "protected": {"mass": MASS * np.nan}}, "'mass' is missing"),
        ({"y": 2 * Y - 1, "protected": MASS}, "Labels must be"),
    ]:
        with pytest.raises(InputError, match=message):
            model.fit(X, verbose=0, **given)
    with pytest.warns(AnalysisWarning, match="about 16 effective background"):
        model.fit(X[:64], Y[:64], 32, protected=MASS[:64], epochs=0)
