import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logit

from vhbb_decorr import TrainingSettings, perceptron, train
from vhbb_decorr.model.identity import Split, draws
from vhbb_decorr.training.batch_table import alias_table, build_table
from vhbb_decorr.training.checks import _auc, _kolmogorov_smirnov, _Scores
from vhbb_decorr.training.device import start_tensorflow
from vhbb_decorr.training.event_split import split_events


@pytest.fixture(autouse=True)
def tf():
    return start_tensorflow()


@given(st.lists(st.floats(1e-6, 1e6), min_size=1, max_size=50))
def test_the_alias_table_gives_each_row_its_weight(weights):
    chance, other = alias_table(np.array(weights))
    implied = chance + np.bincount(other, 1 - chance, len(weights))
    assert implied / len(weights) == pytest.approx(np.array(weights) / sum(weights), abs=1e-12)


def test_batches_follow_the_weights_within_each_class(tf, prepare):
    from vhbb_decorr.training.loop.compiled import DeviceTable, branch, draw_rows, uniform

    weight = np.array([1, 2, 0, 5, 1e5, -2e5, 3e5])
    data = prepare({"m": np.ones(7), "x": np.arange(7), "label": np.arange(7) < 4, "weight": weight})
    parts = split_events(data, Split.of("none", 2))
    table = build_table(data, parts, 0, False)
    on_device = DeviceTable(*map(tf.constant, (table.rows, table.slots, table.chance)))
    keys = [branch(tf.constant(1, tf.uint32), step) for step in range(40)]
    drawn = np.array([draw_rows(on_device, table.spans[0], [500, 500], key)[1] for key in keys])
    rows = np.rint(drawn * parts[0].scaling.scale[1] + parts[0].scaling.mean[1]).astype(int)
    assert np.bincount(rows[:, :500].ravel()) / 20_000 == pytest.approx([1 / 8, 2 / 8, 0, 5 / 8], abs=0.01)
    assert np.bincount(rows[:, 500:].ravel())[4:] / 20_000 == pytest.approx([1 / 6, 2 / 6, 3 / 6], abs=0.01)

    noise = np.array([uniform(key, 2, 1000) for key in keys])
    assert stats.kstest(noise.ravel(), "uniform").pvalue > 1e-3
    for one, other in (noise, rows), (noise[1:], noise[:-1]), (rows[:, 1:500], rows[:, :499]):
        assert abs(np.corrcoef(one.ravel(), other.ravel())[0, 1]) < 0.025


@pytest.mark.parametrize("gaussians", [0, 1, 3])
def test_scores_follow_the_distribution_that_was_trained(tf, toy, prepare, gaussians):
    from vhbb_decorr.training.loop.step import response

    data = prepare(toy(4000))
    model = train(data, TrainingSettings(method="plain", steps=150, gaussians=gaussians, split="none"))
    assert model.info["checks"][0]["train_against_test"]["auc_train"] > 0.86
    rows = build_table(data, split_events(data, model.split), 0, False).rows[:4000]
    layers = model.networks[None][0].layers
    head = perceptron([tf.constant(a) for w, b in layers for a in (w, b[:, None])], rows.T[:2])
    found = logit(model.score(data.columns, data.keys, unseen=True))
    if not gaussians:
        assert found == pytest.approx(head[0].numpy(), abs=1e-4)
        return
    levels = response(tf.cast(head, tf.float64), gaussians).cdf(found).numpy()
    assert stats.kstest(levels, "uniform").pvalue > 1e-3
    if gaussians == 1:
        assert levels == pytest.approx(stats.norm.cdf(draws(data.keys, 0)[1]), abs=1e-3)


def test_a_mixtures_draw_has_the_gradient_of_its_mean(tf):
    from vhbb_decorr.training.loop.step import response

    head = tf.constant([-1.0, 1.0, 0.5, 0.5, 0.0])  # two means, two raw widths, the second's logit
    with tf.GradientTape() as tape:
        tape.watch(head)
        mean = tf.reduce_mean(response(tf.tile(head[:, None], [1, 100_000]), 2).sample(seed=(0, 0)))
    assert tape.gradient(mean, head).numpy() == pytest.approx([0.5, 0.5, 0, 0, 0.5], abs=0.01)


def test_weighted_auc_and_distance_equal_those_of_repeated_events():
    rng = np.random.default_rng(0)
    one, other = (
        _Scores(np.sort(rng.normal(mean, size=300).round(1)), rng.integers(1, 4, 300), 300)
        for mean in (0.5, 0)
    )
    repeated = [np.repeat(side.score, side.weight) for side in (one, other)]
    pairs = len(repeated[0]) * len(repeated[1])
    assert _auc(one, other) == pytest.approx(stats.mannwhitneyu(*repeated).statistic / pairs)
    assert _kolmogorov_smirnov(one, other)["distance"] == pytest.approx(stats.ks_2samp(*repeated).statistic)


@pytest.mark.parametrize("rho", [0.0, 0.5, 0.9])
def test_mine_finds_the_information_of_weighted_gaussians(rho):
    from vhbb_decorr.training.loop.monitor import Mine

    # Drawn with another correlation, so that only the weights make the answer right.
    drawn, wanted = (stats.multivariate_normal(cov=[[1, r], [r, 1]]) for r in (0.3, rho))
    samples = [drawn.rvs(40_000, random_state=seed) for seed in (0, 1)]
    learn, judge = (np.vstack([xy.T, wanted.pdf(xy) / drawn.pdf(xy)]) for xy in samples)
    assert Mine().estimate(learn, judge) == pytest.approx(-0.5 * np.log(1 - rho**2), rel=0.06, abs=0.01)


def test_monitoring_sees_the_sculpting_grow_and_leaves_the_model_alone(toy, prepare):
    data = prepare(toy())
    watched, unwatched = (
        train(data, TrainingSettings(method="plain", steps=200, split="third", monitor_interval=interval))
        for interval in (90, None)
    )
    information = watched.info["history"][0]["information"]
    assert information.pop("step") == [0, 90, 180, 200]
    assert set(information) == {"mine", "tukey_mosteller", "bendat_piersol", "cellucci"}
    assert all(values[-1] > values[0] + 0.2 for values in information.values())
    assert np.array_equal(*(m.score(data.columns, data.keys, unseen=True) for m in (watched, unwatched)))
