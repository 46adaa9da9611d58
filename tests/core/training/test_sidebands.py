"""A background with a gap under the signal, and events with several rows."""

import numpy as np
import pytest

from vhbb_decorr import (
    AnalysisWarning,
    ConfigError,
    Model,
    TrainingData,
    TrainingSettings,
    fit_transform,
    train,
)
from vhbb_decorr.model.row_identity import RowIdentity
from vhbb_decorr.statistics.gaps import find_gaps
from vhbb_decorr.training.boosting import boost
from vhbb_decorr.training.learning import Labelled, flatten
from vhbb_decorr.training.mass_gaps import bridged
from vhbb_decorr.training.tuning import attempts


def peaked(count, seed):
    """The product of a and b is the mass, so a classifier can find the gap without being given the mass."""
    rng = np.random.default_rng(seed)
    label = rng.random(count) < 0.3
    mass = np.where(label, rng.normal(125, 5, count), 50 + rng.exponential(80, count))
    a = rng.lognormal(5 + 0.6 * label, 0.4)
    return {"m": mass, "a": a, "b": mass / a, "label": label}


def prepared(columns, kept, **more):
    columns = {name: values[kept | columns["label"]] for name, values in columns.items()}
    return TrainingData.from_columns(
        columns, inputs=["m", "a", "b"], protect=["m"], labels=columns["label"], **more
    )


def gaps(background, signal=()):
    return [np.round(gap).tolist() for gap in find_gaps(background, np.array(signal), np.ones(len(signal)))]


def test_gaps_are_found_however_they_are_cut():
    rng = np.random.default_rng(0)
    mass, signal = rng.uniform(50, 200, 5000), rng.normal(125, 5, 500)
    sidebands = mass[np.abs(mass - 125) > 15]
    assert (
        gaps(sidebands, signal) == gaps(sidebands) == gaps(np.r_[sidebands, 118, 127], signal) == [[110, 140]]
    )
    assert gaps(np.round(sidebands), np.round(signal)) == [[110, 140]]
    assert gaps(sidebands[np.abs(sidebands - 80) > 5], np.r_[signal, signal - 45]) == [[75, 85], [110, 140]]
    ((low, high),) = gaps(mass[mass > 140], signal)
    assert low < signal.min() and high == 140
    assert gaps(sidebands, signal + 45) == []


def test_chance_makes_no_gap():
    rng = np.random.default_rng(0)
    for count in np.repeat([40, 200, 3000], 100):
        mass, signal = 50 + rng.exponential(20, count), rng.normal(rng.uniform(60, 130), 2, 300)
        assert gaps(mass, signal) == gaps(np.round(mass), signal) == gaps(mass) == []


def test_copies_continue_the_spectrum_and_the_trends_beside_a_peaking_background():
    columns = peaked(60_000, 0)
    inside = (np.abs(columns["m"] - 125) < 15) & ~columns["label"]
    peaking = inside & (np.arange(60_000) % 20 == 0)
    kept = ~inside | peaking
    data = bridged(prepared(columns, kept, processes=peaking[kept | columns["label"]]))
    copies = {name: values[-data.copies :] for name, values in data.columns.items()}
    assert data.weights[-data.copies :].sum() == pytest.approx(inside.sum(), rel=0.05)
    assert copies["a"] * copies["b"] == pytest.approx(copies["m"], rel=1e-2)
    assert np.isin(data.keys[-data.copies :], data.keys[: -data.copies]).all() and data.inputs == ("a", "b")


def test_the_classifier_does_not_learn_the_gap():
    new, ratios = peaked(300_000, 99), []
    under = np.abs(new["m"] - 125)[~new["label"]] < 12
    for seed in range(3):
        columns = peaked(30_000, seed)
        model = train(
            prepared(columns, np.abs(columns["m"] - 125) > 15),
            TrainingSettings(split="none", trees=50, steps=1000),
        )
        score = model.score(new, np.arange(300_000), unseen=True)
        passing = score[~new["label"]] > np.quantile(score[new["label"]], 0.4)
        ratios.append(passing[under].mean() / passing[~under].mean())
        assert passing.mean() < 0.2 and "gap in 'm', from 110 to 140" in model.info["warnings"][0]
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)


def test_a_transform_carries_a_curved_trend_across_the_gap():
    rng = np.random.default_rng(0)
    mass, noise = rng.uniform(50, 200, 100_000), rng.normal(size=100_000)
    score, inside = noise - ((mass - 120) / 40) ** 2, np.abs(mass - 125) < 20
    with pytest.warns(AnalysisWarning, match="gap in 'm', from 105 to 145"):
        transform = fit_transform(score[~inside], {"m": mass[~inside]})
    assert np.mean(transform.apply(score[inside], {"m": mass[inside]}) > 0.9) == pytest.approx(0.1, abs=0.012)


def test_the_rows_of_one_event_count_as_one():
    rng = np.random.default_rng(0)
    label, noise = np.arange(1500) % 2 == 0, rng.normal(size=(6, 1500)).astype(np.float32)
    rows = np.repeat(np.arange(1500), 4)
    columns = {"m": rng.random(6000), **dict(zip("abcdef", noise[:, rows], strict=True))}
    data = TrainingData.from_columns(
        columns, inputs=list("abcdef"), protect=["m"], labels=label[rows], keys=rows
    )
    single = TrainingData.from_columns(
        {name: values[::4] for name, values in columns.items()},
        inputs=list("abcdef"),
        protect=["m"],
        labels=label,
    )
    assert attempts(data, TrainingSettings()) == attempts(single, TrainingSettings())
    trees = [
        len(boost(noise[:, rows].copy(), label[rows], np.ones(6000), [], 200, rng, first).cuts)
        for first in (data.first_of_event(np.arange(6000)), None)
    ]
    assert trees[0] < 40 and trees[1] > 150  # a twin among the unseen rows rewards memorising


def test_a_ddt_of_background_alone_states_its_working_point(tmp_path):
    rng = np.random.default_rng(0)
    columns = {"m": rng.uniform(50, 200, 20_000), "tagger": rng.normal(size=20_000)}
    rows = Labelled(columns, np.zeros(20_000, bool), np.ones(20_000), np.arange(20_000, dtype=np.uint64))

    def flattened(**settings):
        chosen = TrainingSettings(inputs=["tagger"], protect=["m"], folds=2, **settings)
        flatten(rows, RowIdentity(("event",), False), chosen).save(tmp_path)
        return Model.load(tmp_path)

    model = flattened(method="ddt", background_efficiency=0.02)
    assert model.background_efficiency == model.info["options"]["ddt"]["efficiency"] == 0.02
    assert np.mean(model.score(columns, rows.keys) > 0) == pytest.approx(0.02, abs=0.003)
    assert flattened(method="ddt", options={"ddt": {"efficiency": 0.05}}).background_efficiency == 0.05
    assert flattened(method="quantile").background_efficiency is None
    with pytest.raises(ConfigError, match=r"is to be flat at 0\.05"):
        flattened(method="ddt", background_efficiency=0.02, options={"ddt": {"efficiency": 0.05}})
