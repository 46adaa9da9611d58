import subprocess
import sys

import numpy as np
import pytest

from vhbb_decorr import AnalysisWarning, ConfigError, Method, MethodError, Transform, check_method
from vhbb_decorr.methods.recipe import list_methods, resolve


def test_a_composition_takes_its_penalty_s_lambda():
    recipe, alone = resolve("emax + quantile"), resolve("emax")
    assert (recipe.name, recipe.lam, recipe.lam_grid) == ("emax+quantile", alone.lam, alone.lam_grid)
    assert list(recipe.giving("transform")) == ["quantile"]
    assert resolve("quantile").lam_grid == (0,)


@pytest.mark.parametrize(
    ("name", "options", "error", "message"),
    [
        ("mind+quantil", {}, MethodError, "Did you mean 'quantile'"),
        ("mind+disco", {}, MethodError, "more than one penalty"),
        ("quantile+quantile", {}, MethodError, "twice"),
        (dict, {}, MethodError, "not a subclass"),
        ("mode", {"mode": {"oder": 1}}, ConfigError, "training.options.mode: .*Did you mean 'order'"),
        ("mind", {"mode": {"order": -1}}, ConfigError, "training.options.mode: order"),
        ("mind", {"mnd": {}}, ConfigError, "Did you mean 'mind'"),
    ],
)
def test_a_faulty_request_is_explained(name, options, error, message):
    with pytest.raises(error, match=message):
        resolve(name, options)


def test_listing_methods_needs_no_tensorflow():
    script = "import sys, vhbb_decorr; assert vhbb_decorr.list_methods() and 'tensorflow' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_broken_plugins_warn_and_leave_the_rest(tmp_path, monkeypatch):
    (record := tmp_path / "broken-1.dist-info").mkdir()
    (record / "METADATA").write_text("Name: broken\nVersion: 1\n")
    (record / "entry_points.txt").write_text("[vhbb_decorr.methods]\nlost = nowhere:Lost\nodd = os:getcwd\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.warns(AnalysisWarning) as caught:
        rows = {name: (summary, lam) for name, summary, lam in list_methods()}
    assert ["'lost'" in str(caught[0].message), "'odd'" in str(caught[1].message)] == [True, True]
    assert {"disco", "emax", "mind", "mode", "plain", "quantile"} <= set(rows)
    assert rows["plain"] == ("No decorrelation: the classifier is free to sculpt the background.", None)


def covariance(batch):
    return batch.mean(batch.standard_score() * batch.protected[0] ** 2) ** 2


def with_penalty(function, **more):
    def penalty(self, batch, adversary):
        import tensorflow as tf

        return function(tf, batch)

    return type("Mine", (Method,), {"__doc__": "Mine.", "penalty": penalty} | more)


def with_reweighting(function):
    return type("Mine", (Method,), {"__doc__": "Mine.", "reweight": lambda self, sample: function(sample)})


def falling(self, sample):
    return Transform({}, [0, 1], [1, 0])


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (with_penalty(lambda tf, b: -covariance(b)), "Check its sign"),
        (with_penalty(lambda tf, b: b.score), "float32 scalar"),
        (with_penalty(lambda tf, b: tf.stop_gradient(covariance(b))), "no gradient in the score"),
        (with_penalty(lambda tf, b: covariance(b) / tf.math.reduce_std(b.score)), "for a constant score"),
        (with_penalty(lambda tf, b: covariance(b) + tf.random.uniform(())), "differs between two calls"),
        (with_penalty(lambda tf, b: covariance(b) * b.weight.numpy()[0]), "under XLA ends in AttributeError"),
        (with_penalty(lambda tf, b: covariance(b) * tf.reshape(b.rank[:, 0], ())), "two continuous.*refuses"),
        (with_penalty(lambda tf, b: covariance(b), lam=50), "outside its lam_grid"),
        (with_penalty(lambda tf, b: covariance(b), adversary=lambda *_: [np.ones(2)]), "cannot learn"),
        (with_penalty(lambda tf, b: covariance(b), refuses=lambda *_: "no"), "refuses every"),
        (type("Mine", (Method,), {"transform": falling}), "(?s)no docstring.*reorders events"),
        (type("Mine", (Method,), {"transform": lambda *_: np.sort}), "must return a Transform"),
        (with_penalty(lambda tf, b: covariance(b.signal)), "sets `uses_signal = True`"),
        (with_penalty(lambda tf, b: covariance(b), uses_signal=True), "no gradient in the signal's score"),
        (with_reweighting(lambda s: s.weight[1:]), "one finite weight for each event"),
        (with_reweighting(lambda s: s.weight * s.is_signal), "a positive total weight"),
        (with_reweighting(lambda s: s.weight * (1 + s.is_signal)), "changes nothing but the totals"),
        (with_reweighting(lambda s: np.exp(s.protected["mass"])), "not the factors"),
        (with_reweighting(lambda s: np.minimum(s.weight, 1.5)), "depends on the unit"),
    ],
)
def test_check_method_names_the_fault(method, message):
    with pytest.raises(MethodError, match=message):
        check_method(method)
