import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from vhbb_decorr import ConfigError, Model, StorageError, TrainingSettings, train
from vhbb_decorr.model.network import Forest, Network
from vhbb_decorr.training import boosting


def test_the_kernel_sums_the_leaves_that_a_walk_down_each_tree_finds():
    rng = np.random.default_rng(0)
    forest = Forest(rng.integers(5, size=(7, 8)), rng.normal(size=(7, 8)).round(1), rng.normal(size=(7, 256)))
    values = rng.normal(size=(5, 1100)).round(1).astype(np.float32)  # some lie on a cut

    def walked(event):
        for features, cuts, leaves in zip(forest.features, forest.cuts, forest.leaves, strict=True):
            yield float(leaves[int("".join(str(int(above)) for above in event[features] > cuts), 2)])

    assert forest.logit(values) == pytest.approx([sum(walked(event)) for event in values.T])


def test_a_grown_tree_takes_the_best_cut_at_each_level():
    rng = np.random.default_rng(1)
    bins, rows = rng.integers(64, size=(3, 900), dtype=np.uint8), np.arange(0, 900, 2)
    slope, curvature = rng.normal(size=450), rng.random(450)

    def sums(node, size=0):
        return np.bincount(node, slope, size), np.bincount(node, curvature, size) + boosting._RIDGE

    node = np.zeros(450, int)
    features, places, leaves = boosting._grow(bins, rows, slope, curvature, np.tile([0, 1, 2], (3, 1)))
    for found in zip(features, places, strict=True):
        splits = {(f, p): 2 * node + (bins[f, rows] > p) for f in range(3) for p in range(64)}
        gains = {key: np.sum(sums(split)[0] ** 2 / sums(split)[1]) for key, split in splits.items()}
        assert gains[found] == pytest.approx(max(gains.values()))
        node = splits[found]
    assert leaves == pytest.approx(-np.divide(*sums(node, 8)))


def test_trees_learn_the_likelihood_ratio_at_a_given_mass_and_stop_on_noise(toy):
    def boosted(columns):
        seen = np.float32([columns["m"], columns["x"]])
        rng = np.random.default_rng(0)
        return boosting.boost(seen, columns["label"], columns["weight"], [columns["m"]], 400, rng)

    m, x = np.random.default_rng(2).uniform([[-0.5], [-1]], [[0.5], [2]], (2, 2000)).astype(np.float32)
    assert np.std(boosted(toy()).logit(np.array([m, x])) - (x - 0.5)) < 0.15
    assert len(boosted(toy() | {"label": toy(seed=5)["label"]}).cuts) < 40


@pytest.fixture(scope="module")
def paired(toy, prepare):
    return prepare(toy(6000)), TrainingSettings(
        method="quantile", steps=30, folds=4, paired=True, shrinkage=0
    )


def test_nothing_about_an_event_reaches_the_trees_or_the_calibration_that_score_it(paired, toy, prepare):
    data, settings = paired
    model, other = train(data, settings), toy(6000, seed=1)
    fold = model.fold(data.keys)
    changed = train(prepare({k: np.where(fold == 0, other[k], v) for k, v in toy(6000).items()}), settings)
    same = model.score(data.columns, data.keys) == changed.score(data.columns, data.keys)
    assert same[fold == 0].all()
    assert same[fold == 1].mean() < 0.05  # its network is the same, and its calibration is not
    assert [check["fold"] for check in model.info["checks"]] == [0, 1, 2, 3]
    first, second = model.networks[None][:2]
    assert first.forest is second.forest is not None


def test_trees_are_stored_and_damaged_ones_refused(paired, tmp_path):
    data, settings = paired
    model = train(data, settings)
    model.save(tmp_path)
    scores = Model.load(tmp_path).score(data.columns, data.keys)
    assert np.array_equal(scores, model.score(data.columns, data.keys))
    assert roc_auc_score(data.is_signal, scores) > 0.74  # 30 steps teach the network little
    network = model.networks[None][0]
    description, arrays = network.stored()
    with pytest.raises(ValueError, match="do not match"):
        Network.restore(model.inputs, description, arrays | {"forest.features": network.forest.features + 2})
    network.forest.features[0, 0] = 2
    model.save(tmp_path)
    with pytest.raises(StorageError, match="damaged"):
        Model.load(tmp_path)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "mind", "trees": 10}, "No penalty acts on trees"),
        ({"method": "mind", "paired": True}, "a transform that can be calibrated"),
        ({"paired": True, "split": "third"}, "needs the split 'folds'"),
        ({"paired": True, "folds": 5}, "even number of folds"),
    ],
)
def test_what_trees_and_pairs_cannot_do_is_refused(toy, prepare, settings, message):
    with pytest.raises(ConfigError, match=message):
        train(prepare(toy(500)), TrainingSettings(**settings))
