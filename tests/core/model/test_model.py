import json
import pickle
import shutil
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator
from scipy.special import expit, softmax

from vhbb_decorr import InputError, MethodError, Model, StorageError, Transform, event_keys
from vhbb_decorr.model.identity import Split, draws
from vhbb_decorr.model.network import Network, head_size
from vhbb_decorr.model.scaling import Scaling

STORED = Path(__file__).parents[2] / "fixtures" / "model_v1"


def events(count=1000):
    rng = np.random.default_rng(0)
    columns = {"m": rng.lognormal(size=count), "x": rng.normal(size=count), "g": rng.integers(2, 4, count)}
    return pd.DataFrame(columns), event_keys(1, 7, np.arange(count))


def random_network(seed, hidden=(30, 30), gaussians=1, transforms=()):
    rng = np.random.default_rng(seed)
    sizes = [2, *hidden, head_size(gaussians)]
    layers = tuple(
        (np.float32(rng.normal(0, n**-0.5, (m, n))), np.float32(rng.normal(0, 0.3, m)))
        for n, m in pairwise(sizes)
    )
    table, _ = events()
    scaling = Scaling.fit([table["m"].to_numpy(), table["x"].to_numpy()], np.arange(100))
    return Network(("m", "x"), scaling, layers, gaussians, seed, transforms)


def random_model(kind="folds"):
    split = Split.of(kind, 2)
    shift = Transform({"m": [0, 1, 5]}, [0, 0.5, 1], [[0, 0.2, 1], [0, 0.5, 1], [0, 0.7, 1]])
    networks = {
        group: tuple(random_network(10 * group + k, (6, 5), 2, (shift,)) for k in range(split.networks))
        for group in (2, 3)
    }
    return Model(("m", "x"), ("m",), "g", split, networks, {"method": "ünknown"})


def slow_score(network, row, key):
    scaling = network.scaling
    values = np.clip(row, scaling.low, scaling.high)
    values = np.array([np.log(v) if log else v for v, log in zip(values, scaling.log, strict=True)])
    values = (values - scaling.mean) / scaling.scale
    for weight, bias in network.layers:
        head = weight @ values + bias
        values = np.maximum(head, 0)
    n = network.gaussians
    if not n:
        return expit(head[0])
    (uniform,), (normal,) = draws([key], network.seed)
    chosen = np.searchsorted(np.cumsum(softmax([0, *head[2 * n :]])), uniform)
    return expit(head[chosen] + (np.logaddexp(0, head[n + chosen]) + 1e-3) * normal)


@given(st.lists(st.integers(1, 40), max_size=3), st.integers(0, 3), st.integers(0, 300))
def test_kernel_equals_its_slow_twin(hidden, gaussians, count):
    network = random_network(count, hidden, gaussians)
    table, keys = events(300)
    expected = [slow_score(network, *pair) for pair in zip(table[["m", "x"]].to_numpy(), keys, strict=True)]
    found = network.score({name: table[name].to_numpy() for name in "mx"}, keys, np.arange(count))
    assert found == pytest.approx(expected[:count], abs=2e-6)


def test_a_score_belongs_to_its_event_under_any_order_and_chunking():
    model, (table, keys) = random_model(), events(40_000)
    whole = model.score(table, keys)
    for rows in np.split(np.random.default_rng(1).permutation(len(keys)), [0, 1, 8, 137, 9000]):
        assert np.array_equal(model.score(table.iloc[rows], keys[rows]), whole[rows])


@pytest.mark.parametrize("kind", ["folds", "third", "none"])
def test_training_events_get_no_score(kind):
    model, (table, keys) = random_model(kind), events(5000)
    scored = np.isfinite(model.score(table, keys))
    assert scored.mean() == pytest.approx(model.held_out_fraction, abs=0.02)
    assert kind == "folds" or np.array_equal(scored, model.fold(keys) > 0)
    assert np.isfinite(model.score(table, keys, unseen=True)).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.rename(columns={"x": "X"}), "no column 'x'. Did you mean 'X'"),
        (
            lambda t: t.assign(x=t["x"].mask(t.index == 5)),
            "'x' is missing or infinite in 1 of 1000 rows.*row 5",
        ),
        (lambda t: t.assign(x="high"), "'x' does not hold real numbers"),
        (lambda t: t.assign(g=4.5), "networks for g = 2, 3, but an event has g = 4.5"),
        (lambda t: t[:10], "one value for each of 1000 events"),
    ],
)
def test_unusable_columns_are_named(change, message):
    table, keys = events()
    with pytest.raises(InputError, match=message):
        random_model().score(change(table), keys)


def test_saving_and_pickling_keep_every_score(tmp_path):
    model, sample = random_model(), events()
    model.save(tmp_path / "a modèl")
    for copy in Model.load(tmp_path / "a modèl"), pickle.loads(pickle.dumps(model)):
        assert np.array_equal(copy.score(*sample), model.score(*sample))
        assert copy.info == model.info


def test_format_1_scores_as_it_did_and_without_tensorflow():
    script = f"""
import sys, pandas, numpy
from vhbb_decorr import Model, event_keys
table = pandas.read_csv({str(STORED / "scores.csv")!r})
scores = Model.load({str(STORED)!r}).score(table, event_keys(1, 7, table["event"]))
assert numpy.abs(scores - table["score"]).max() < 1e-6
assert not {{"tensorflow", "vhbb_methods"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_format_2_scores_as_it_did():
    """It has trees, a placeholder, a transform beyond [0, 1] and folds by content."""
    folder = STORED.with_name("model_v2")
    model, table = Model.load(folder), pd.read_csv(folder / "scores.csv")
    assert json.loads((folder / "model.json").read_text())["format_version"] == 2
    assert model.score(table) == pytest.approx(table["score"].to_numpy(), abs=1e-6)
    assert table["score"].min() < 0 and model.placeholders == {"y": (-999,)}


def edit(folder, change):
    document = json.loads((folder / "model.json").read_text())
    change(document)
    (folder / "model.json").write_text(json.dumps(document))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda f: (f / "model.json").unlink(), "holds no model.json"),
        (lambda f: (f / "arrays.npz").unlink(), "damaged"),
        (
            lambda f: (f / "arrays.npz").write_bytes((f / "arrays.npz").read_bytes()[:900]),
            "not the one saved",
        ),
        (lambda f: edit(f, lambda d: d.update(format_version=3)), "Upgrade"),
        (lambda f: edit(f, lambda d: d["inputs"].append("y")), "do not match"),
        (lambda f: edit(f, lambda d: d["groups"][0]["networks"][0].update(gaussians=9)), "do not match"),
        (lambda f: edit(f, lambda d: d["groups"][0]["networks"].pop()), "each fold"),
        (lambda f: edit(f, lambda d: d.pop("split")), "'split' is missing"),
    ],
)
def test_a_damaged_model_is_refused(tmp_path, damage, message):
    folder = shutil.copytree(STORED, tmp_path / "model")
    damage(folder)
    with pytest.raises(StorageError, match=message):
        Model.load(folder)


@given(st.lists(st.integers(2, 6), min_size=1, max_size=3), st.integers(0, 99))
def test_a_transform_interpolates_like_scipy_and_is_constant_outside(shape, seed):
    rng = np.random.default_rng(seed)
    axes, table = [np.sort(rng.normal(size=size)) for size in shape], rng.random(shape)
    points = rng.normal(size=(len(shape), 50))
    inside = np.transpose([np.clip(p, a[0], a[-1]) for p, a in zip(points, axes, strict=True)])
    transform = Transform(dict(zip("ab", axes[:-1], strict=False)), axes[-1], table)
    found = transform.apply(points[-1], dict(zip("ab", points, strict=False)))
    assert found == pytest.approx(RegularGridInterpolator(axes, table)(inside))


@pytest.mark.parametrize(
    ("knots", "table", "message"),
    [([1, 1], [0, 1], "rise strictly"), ([0, 1], [0, 0.5, 1], "shape"), ([0, 1], [0, np.nan], "between 0")],
)
def test_a_faulty_transform_is_refused(knots, table, message):
    with pytest.raises(MethodError, match=message):
        Transform({}, knots, table)
