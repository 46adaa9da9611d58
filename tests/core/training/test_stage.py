import json
import subprocess
import sys

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from vhbb_decorr import ConfigError, DeviceError, InputError, Method, MethodError, TrainingSettings, train
from vhbb_decorr.training.device import start_tensorflow
from vhbb_decorr.training.trainer import train_many


def plain(**settings):
    return TrainingSettings(**{"method": "plain", "steps": 200} | settings)


def mind(**settings):
    return TrainingSettings(**{"method": "mind", "steps": 30, "split": "third"} | settings)


def scores(model, data):
    return model.score(data.columns, data.keys, unseen=True)


def test_meaningless_labels_give_an_auc_of_one_half(toy, prepare):
    columns = toy(600)
    columns["label"] = np.random.default_rng(1).random(600) < 0.5
    data = prepare(columns)
    model = train(data, plain(steps=1200, learning_rate=0.01))
    # The networks did memorise, so a leak would show.
    assert all(check["train_against_test"]["auc_train"] > 0.9 for check in model.info["checks"])
    assert roc_auc_score(data.is_signal, model.score(columns, data.keys)) == pytest.approx(0.5, abs=0.06)
    assert any("overtrained" in warning for warning in model.info["warnings"])


def test_nothing_about_an_event_reaches_the_network_that_scores_it(toy, prepare):
    columns, other = toy(3000), toy(3000, seed=1)
    data, settings = prepare(columns), plain(method="quantile", steps=30)
    model = train(data, settings)
    first = model.fold(data.keys) == 0
    changed = train(
        prepare({name: np.where(first, other[name], columns[name]) for name in columns}), settings
    )
    same = scores(model, data) == scores(changed, data)
    assert same[first].all()
    assert same[~first].mean() < 0.01


def test_each_group_has_its_own_networks(toy, prepare):
    columns = toy()
    columns["side"] = np.where(np.arange(20_000) % 2, "left", "right")
    columns["x"] *= np.where(columns["side"] == "left", -1, 1)
    data = prepare(columns, group="side")
    model = train(data, plain())
    assert [(h["group"], h["fold"]) for h in model.info["history"]] == [
        (side, fold) for side in ("left", "right") for fold in (0, 1)
    ]
    assert roc_auc_score(data.is_signal, model.score(columns, data.keys)) > 0.86
    assert model.info["warnings"] == []
    assert json.loads(json.dumps(model.info, allow_nan=False)) == model.info


def test_a_point_depends_on_its_lambda_and_seed_alone(toy, prepare):
    data = prepare(toy(3000))
    alone = scores(train(data, mind(lam=2, seed=5, threads=1)), data)
    many = [scores(m, data) for m in train_many(data, mind(threads=2), [(9, 5), (2, 5), (2, 6)])]
    assert np.array_equal(many[1], alone)
    assert not np.allclose(many[0], alone, atol=1e-3)
    assert not np.allclose(many[2], alone, atol=1e-3)


@pytest.mark.parametrize("method", ["mind", "disco"])
def test_a_stack_trains_like_its_members(toy, prepare, method):
    data, points = prepare(toy(3000)), [(1, 0), (5, 1)]
    stacked, single = (train_many(data, mind(method=method, steps=5), points, stack=size) for size in (2, 1))
    for one, other in zip(stacked, single, strict=True):
        assert scores(one, data) == pytest.approx(scores(other, data), abs=1e-3)


def test_a_point_that_diverges_is_an_error_among_models(toy, prepare):
    class Steep(Method):
        def penalty(self, batch, adversary):
            return 1e35 * batch.mean(batch.score)

    settings = mind(hidden=(), gaussians=0)
    good, bad = train_many(prepare(toy(300)), settings, [(0, 0), (1e9, 0)], method=Steep, stack=2)
    assert good.info["history"][0]["loss"][-1] < 0.7
    assert isinstance(bad, MethodError)
    assert "'steep' at λ = 1e+09 diverged" in str(bad)


def test_other_sizes_seeds_and_rates_need_no_compilation(toy, prepare, monkeypatch):
    train(prepare(toy(500)), mind())
    monkeypatch.setattr(start_tensorflow(), "function", None)
    model = train(prepare(toy(7000)), mind(lam=1, seed=3, steps=7, learning_rate=0.1))
    assert model.info["history"][0]["step"][-1] == 7


def test_the_paper_schedule_is_the_published_one(toy, prepare):
    model = train(prepare(toy()), TrainingSettings(method="mind", schedule="paper", steps=2))
    (history,) = model.info["history"]
    assert history["schedule"] == {
        "steps": 2,
        "batch_size": 1000,
        "learning_rate": 2e-4,
        "adversary_learning_rate": 4e-4,
        "adversary_steps": 5,
        "pretraining": 1000,
        "shared_pass": False,
        "revive": False,
        "weight_decay": 0,
        "decay": 0,
        "momentum": 0.9,
        "split": "third",
    }
    # Pretraining leaves the classifier alone, while the adversary finds its small dependence.
    assert history["loss"][0] == pytest.approx(np.log(2), abs=0.03)
    assert history["penalty"][0] > 0.02


class Mortal(Method):
    """An adversary of one ReLU, which its own ascent switches off in 100 updates."""

    lam = 1.0

    def adversary(self, variables, rng):
        return [np.full(1, 0.4, np.float32)]

    def penalty(self, batch, adversary):
        import tensorflow as tf

        unit = adversary[0][0]
        return tf.nn.relu(unit) * batch.mean(batch.score * batch.rank[0]) ** 2 - unit


@pytest.mark.parametrize(("schedule", "revived"), [("default", True), ("paper", False)])
def test_a_dead_adversary_starts_again_except_on_the_papers_schedule(toy, prepare, schedule, revived):
    settings = TrainingSettings(schedule=schedule, steps=400, split="third", adversary_learning_rate=4e-3)
    (history,) = train(prepare(toy()), settings, method=Mortal).info["history"]
    assert (max(history["penalty"]) < 0) == revived  # it is positive only while the unit is off


def test_a_failed_decorrelation_is_loud(toy, prepare):
    model = train(prepare(toy()), mind(lam=0.001, steps=200))
    (warning,) = model.info["warnings"]
    assert "Decorrelation failed: the network sculpts m. On held-out background" in warning


def test_a_target_sets_lambda(toy, prepare):
    data = prepare(toy(60_000))
    loose, tight = (train(data, mind(target_flatness=target, steps=1200)) for target in (10, 100))
    for model, target in (loose, 10), (tight, 100):
        assert target / 2 < model.info["checks"][0]["flatness"]["m"]["inverse_jsd"] < 2 * target
        assert model.info["warnings"] == []
    assert tight.info["history"][0]["lam"][-1] > 1.5 * loose.info["history"][0]["lam"][-1]
    assert "missed the target" in train(data, mind(target_flatness=1e6)).info["warnings"][0]


@pytest.mark.parametrize(("choice", "density"), [("absolute", 2.0), ("signed", 0.5)])
def test_negative_weights(prepare, choice, density):
    # At x = 1 the background has 5 events of weight 1 and 3 of weight -1 for every 4 at x = 0.
    x, weight = np.tile([[1] * 8 + [0] * 4, [1] * 5 + [-1] * 3 + [1] * 4], 100)
    columns = {"x": np.r_[x, np.arange(1200) % 2], "weight": np.r_[weight, np.ones(1200)]}
    columns |= {"m": np.zeros(2400), "label": np.arange(2400) >= 1200}
    settings = plain(negative_weights=choice, split="none", steps=400)
    data = prepare(columns)
    found = scores(train(data, settings), data)
    share = density / (1 + density)
    assert found[columns["x"] == 1].mean() == pytest.approx(0.5 / (0.5 + share), abs=0.015)


def test_tiny_integer_and_constant_columns_with_nothing_protected(prepare):
    columns = {"m": [7, 7, 7, 7], "x": [0, 1, 2, 3], "label": [0, 0, 1, 1], "weight": [1, 1, 1, 1]}
    data = prepare(columns, protect=())
    found = scores(train(data, plain(split="none", gaussians=0)), data)
    assert np.array_equal(found > 0.5, data.is_signal)


def test_a_constant_protected_variable_does_no_harm(toy, prepare):
    data = prepare(toy(2000) | {"m": np.ones(2000)})
    model = train(data, mind(method="mind+quantile", steps=150))
    assert roc_auc_score(data.is_signal, scores(model, data)) > 0.72


@pytest.mark.parametrize(
    ("settings", "more", "error", "message"),
    [
        ({"method": "plain", "lam": 3}, {}, ConfigError, "lam needs a penalty"),
        ({"method": "quantile", "target_flatness": 50}, {}, ConfigError, "target_flatness needs a penalty"),
        ({"per_process": True}, {}, ConfigError, "needs each event's process"),
        ({"monitor_interval": 5, "split": "none"}, {}, ConfigError, "held-out events"),
        ({}, {"protect": ()}, MethodError, "needs a protected variable"),
        ({}, {"group": "label"}, InputError, "network for label = False, fold 0 has no signal"),
        ({}, {"discrete": ["x"]}, InputError, "'x' is listed as discrete but is not protected"),
        ({}, {"discrete": ["m"]}, InputError, "Protect it as a continuous one"),
    ],
)
def test_what_cannot_be_trained_is_refused(toy, prepare, settings, more, error, message):
    with pytest.raises(error, match=message):
        train(prepare(toy(200), **more), TrainingSettings(**settings))


def test_an_absent_gpu_is_an_error(toy, prepare):
    if start_tensorflow().config.list_logical_devices("GPU"):
        pytest.skip("this machine has a GPU")
    with pytest.raises(DeviceError, match=r"vhbb-decorr\[gpu\]"):
        train(prepare(toy(200)), plain(device="gpu"))


PLACEMENT = """
import numpy as np
from vhbb_decorr import TrainingData, TrainingSettings, train
from vhbb_decorr.training import device

config = device.start_tensorflow().config
cpu = config.list_physical_devices("CPU")[0]
config.set_logical_device_configuration(cpu, [config.LogicalDeviceConfiguration()] * 2)
first, second = config.list_logical_devices("CPU")
config.list_logical_devices = lambda kind: [second if kind == "GPU" else first]

from vhbb_decorr.training.loop import compiled
seen, call = set(), compiled.Compiled.__call__
def watched(self, *arguments):
    states, means = call(self, *arguments)
    seen.update(tensor.device[-5:] for tensor in (arguments[2].rows, states.classifier.values))
    return states, means
compiled.Compiled.__call__ = watched

data = TrainingData.from_columns({"x": np.arange(9)}, inputs=["x"], protect=[], labels=np.arange(9) % 2)
for wanted in "auto", "gpu", "cpu":
    seen.clear()
    settings = TrainingSettings(method="plain", steps=2, hidden=(), gaussians=0, split="none", device=wanted)
    print(train(data, settings).info["device"][-5:], *seen)
"""


def test_events_and_networks_are_on_the_chosen_logical_device():
    done = subprocess.run([sys.executable, "-c", PLACEMENT], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines() == ["CPU:1 CPU:1", "CPU:1 CPU:1", "CPU:0 CPU:0"]
