import numpy as np
import onnxruntime
import pytest
from sklearn.metrics import roc_auc_score

from vhbb_decorr import InputError, Model, TrainingSettings, export_onnx, train
from vhbb_decorr.model.identity import Split, event_keys
from vhbb_decorr.training.batch_table import build_table
from vhbb_decorr.training.event_split import split_events

COUNT = 8000
SETTINGS = TrainingSettings(method="quantile", steps=100, folds=2)


@pytest.fixture(scope="module")
def holed(toy):
    """`holed(value)`: x is missing in half of the background, and the mass wherever x is high."""

    def make(value):
        columns, chance = toy(COUNT), np.random.default_rng(3).random((2, COUNT))
        columns["m"][(columns["x"] > 0.5) & (chance[0] < 0.4)] = value
        columns["x"][chance[1] < np.where(columns["label"], 0.05, 0.5)] = value
        return columns

    return make


@pytest.fixture(scope="module")
def model(holed, prepare):
    return train(prepare(holed(-999)), SETTINGS)


def test_a_placeholder_is_missing_like_nan_and_the_user_is_told(model, holed, prepare, tmp_path):
    model.save(tmp_path)
    loaded, keys = Model.load(tmp_path), np.arange(COUNT)
    assert loaded.placeholders == {"m": (-999,), "x": (-999,)}
    assert [text.split(" in ")[1] for text in model.info["warnings"]] == ["'x' (-999", "'m' (-999"]
    scores = loaded.score(holed(-999), keys)
    assert np.array_equal(scores, loaded.score(holed(np.nan), keys))
    assert np.array_equal(scores, train(prepare(holed(np.nan)), SETTINGS).score(holed(np.nan), keys))
    assert roc_auc_score(holed(0)["label"], scores) > 0.82  # 0.76 without knowing what is missing


def test_missing_rows_distort_neither_the_scaling_nor_the_transform(model, holed):
    for network in model.networks[None]:
        assert min(*network.scaling.low, network.transforms[0].knots["m"][0]) > -6
    columns = holed(-999)
    rank = model.score(columns, np.arange(COUNT))
    for low, high in (-9, -0.2), (-0.2, 0.2), (0.2, 9):
        here = ~columns["label"] & (columns["m"] > low) & (columns["m"] < high)
        assert np.mean(rank[here] > 0.8) == pytest.approx(0.2, abs=0.04)


def test_the_penalty_sees_no_dependence_in_rows_without_a_mass(holed, prepare):
    data = prepare(holed(-999))
    rows = build_table(data, split_events(data, Split.of("none", 1)), 0, False).rows[:COUNT]
    rank = rows[np.isnan(data.columns["m"]) & ~data.is_signal, -2]
    assert np.quantile(rank, [0.25, 0.5, 0.75]) == pytest.approx([0.25, 0.5, 0.75], abs=0.06)


@pytest.mark.parametrize("value", [-999, np.nan])
def test_onnx_scores_raw_rows_with_the_trees(model, holed, tmp_path, value):
    export_onnx(model, tmp_path / "m.onnx")
    numbers = dict.fromkeys(("run", "luminosityBlock", "event"), np.arange(COUNT))
    columns = {name: holed(value)[name] for name in ("m", "x")}
    scores, _ = onnxruntime.InferenceSession(str(tmp_path / "m.onnx")).run(None, columns | numbers)
    assert scores == pytest.approx(model.score(columns, event_keys(*numbers.values())), abs=1e-3)


def test_infinities_and_a_background_without_any_mass_are_refused(toy, prepare):
    columns = toy(500)
    with pytest.raises(InputError, match="'x' is missing or infinite in 1 of 500"):
        prepare(columns | {"x": np.r_[np.inf, columns["x"][1:]]})
    with pytest.raises(InputError, match="'m' is missing"):
        train(prepare(columns | {"m": np.where(columns["label"], columns["m"], -999)}), SETTINGS)
