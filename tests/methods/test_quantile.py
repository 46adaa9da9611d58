import awkward as ak
import numpy as np
import pytest
from scipy import special, stats

from vhbb_decorr import InputError, MethodError, ScoredSample, Variable, fit_transform
from vhbb_methods.quantile import Quantile


def sample(seed, count=100_000):
    """A score whose distribution given the mass is known, and each event's true rank."""
    rng = np.random.default_rng(seed)
    mass, noise = rng.exponential(100, count), rng.normal(size=count)
    return mass, 300 * np.exp(-(((mass - 125) / 40) ** 2)) + 200 * noise, stats.norm.cdf(noise)


def error(transform, score, columns, rank):
    return np.sqrt(np.mean((transform.apply(score, columns) - rank) ** 2))


def test_it_finds_the_conditional_rank_of_new_events_for_a_score_of_any_range():
    mass, score, _ = sample(0)
    transform = fit_transform(score, {"m": mass})
    mass, score, rank = sample(1)
    assert error(transform, score, {"m": mass}, rank) < 0.012


def test_it_is_smooth_in_the_mass_and_keeps_the_order_at_equal_mass():
    mass, score, _ = sample(0, 5000)
    transform = fit_transform(score, {"m": mass})
    along = transform.apply(np.full(4000, 200.0), {"m": np.linspace(0, 400, 4000)})
    assert np.abs(np.diff(along)).max() < 0.003
    assert (np.diff(transform.apply(np.sort(score), {"m": np.full(5000, 20.0)})) > 0).all()


def test_negative_weights_cancel_and_signal_is_ignored():
    mass, score, rank = sample(0)
    extra = slice(0, 30_000)
    transform = fit_transform(
        np.r_[score, np.tile(score[extra] + 400, 3)],
        {"m": np.r_[mass, np.tile(mass[extra], 3)]},
        weights=np.r_[np.ones(100_000), np.repeat([1, -1, 9], 30_000)] * 1e5,
        labels=np.arange(190_000) >= 160_000,
    )
    assert error(transform, score, {"m": mass}, rank) < 0.015


def test_two_continuous_variables_and_a_discrete_one():
    rng = np.random.default_rng(0)
    columns = {"a": rng.random(200_000), "b": rng.random(200_000), "kind": rng.choice([2, 5], 200_000)}
    noise = rng.normal(size=200_000)
    score = noise + np.where(columns["kind"] == 2, 2, -2) * columns["a"] * columns["b"]
    transform = fit_transform(score, columns, discrete=["kind"])
    assert error(transform, score, columns, stats.norm.cdf(noise)) < 0.025


def test_tied_scores_get_their_middle_rank():
    transform = fit_transform(np.tile([0, 0, 0, 1], 100), {"m": np.ones(400)})
    assert transform.apply([0, 1], {"m": [1, 1]}) == pytest.approx([0.375, 0.875], abs=1e-3)


def test_what_it_cannot_do_is_explained():
    values = np.arange(10.0)
    with pytest.raises(MethodError, match="cannot protect a, b, c, d: so many variables"):
        fit_transform(values, dict.fromkeys("abcd", values))
    with pytest.raises(MethodError, match="no penalty"):
        fit_transform(values, {"m": values}, method="mind+quantile")
    with pytest.raises(InputError, match="no background"):
        fit_transform(values, {"m": values}, labels=np.ones(10))


def test_a_score_too_steep_for_one_grid_is_flat_in_the_tail():
    def kept_in_the_tail(transform):
        mass, _, rank = sample(1)
        passes = transform.apply(stats.norm.ppf(rank) - ((mass - 125) / 30) ** 2, {"m": mass}) > 0.8
        return passes[mass > 250].mean()

    mass, gentle, rank = sample(0)
    steep = stats.norm.ppf(rank) - ((mass - 125) / 30) ** 2
    transform = fit_transform(steep, {"m": mass})
    one_pass = fit_transform(steep, {"m": mass}, options={"quantile": {"bandwidth": 0.006}})
    assert kept_in_the_tail(one_pass) < 0.12  # far short of 0.2
    assert kept_in_the_tail(transform) == pytest.approx(0.2, abs=0.04)
    assert len(fit_transform(gentle, {"m": mass}).steps) == 2  # aligned, and ranked once


def peaked(seed, count, width, memorised=0.0):
    """A score that rises under the signal's peak, where a classifier may have pushed its background down."""
    rng = np.random.default_rng(seed)
    is_signal = rng.random(count) < 0.3
    mass = np.where(is_signal, rng.normal(125, width, count), rng.uniform(50, 450, count))
    peak = np.exp(-0.5 * ((mass - 125) / (1.5 * width)) ** 2)
    score = rng.normal(is_signal) + (2 - memorised * ~is_signal) * peak
    return ScoredSample((Variable("m"),), score, {"m": mass}, np.ones(count), is_signal)


def kept_under_the_peak(transform, width):
    new = peaked(99, 1_000_000, width)
    under = ~new.is_signal & (np.abs(new.protected["m"] - 125) < width)
    return np.mean(transform.apply(new.score[under], {"m": new.protected["m"][under]}) > 0.8)


def test_a_peak_narrower_than_the_backgrounds_quantiles_is_flattened():
    transform = Quantile().transform(peaked(0, 200_000, 2))
    assert kept_under_the_peak(transform, 2) == pytest.approx(0.2, abs=0.03)


def test_unseen_events_take_out_what_the_classifier_memorised():
    fitted = peaked(0, 50_000, 15, memorised=0.4)
    transform = Quantile().transform(fitted)
    assert kept_under_the_peak(transform, 15) > 0.28
    calibrated = Quantile().calibrate(transform, fitted, peaked(1, 20_000, 15))
    assert kept_under_the_peak(calibrated, 15) == pytest.approx(0.2, abs=0.025)
    assert (np.diff(calibrated.steps[-1].table) >= 0).all()
    too_few = Quantile().calibrate(transform, fitted, peaked(1, 10, 15))
    assert np.array_equal(too_few.steps[-1].table, transform.steps[-1].table)


def ridge(seed, count, two):
    """The probability from a classifier that sees the mass of a narrow peak, and perhaps a momentum."""
    rng = np.random.default_rng(seed)
    is_signal, pt = rng.random(count) < 0.3, rng.exponential(1, count)
    mass = np.where(is_signal, rng.normal(125, 1.7, count), 100 + rng.exponential(40, count))
    logit = 1.2 * rng.normal(1.2 * is_signal) - np.minimum(((mass - 125) / 1.7) ** 2 / 2, 7) + two * pt / 2
    return special.expit(logit), {"m": mass} | ({"pt": pt} if two else {}), is_signal


@pytest.mark.parametrize("two", [False, True])
def test_the_ridge_of_a_classifier_that_sees_the_mass_leaves_no_bump(two):
    score, columns, is_signal = ridge(99, 200_000, two)
    under, ratios = np.abs(columns["m"][~is_signal] - 125) < 3.4, []
    for seed in range(4):
        given, protected, labels = ridge(seed, 30_000, two)
        flat = fit_transform(given, protected, labels=labels).apply(score, columns)
        passes = flat[~is_signal] > np.quantile(flat[is_signal], 0.6)
        ratios.append(passes[under].mean() / passes.mean())
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)  # ranks alone give 1.2, and 1.7 with two variables


def test_objects_are_fitted_one_by_one_without_those_that_are_masked():
    mass, score, _ = sample(0, 3000)
    counts, kept = np.tile([1, 0, 2], 1000), mass < 300
    weights = np.arange(1.0, 3001)
    jagged = fit_transform(
        ak.unflatten(ak.mask(score, kept), counts), {"m": ak.unflatten(mass, counts)}, weights=weights
    )
    flat = fit_transform(score[kept, None], {"m": mass[kept]}, weights=np.repeat(weights, counts)[kept])
    assert np.array_equal(jagged.table, flat.table)


TAGGERS = {
    "probability": lambda mass, noise: special.expit(3 * np.log(mass / 200) + 2 * noise),
    "widening": lambda mass, noise: noise * np.sqrt(mass / 100) + np.log(mass),
    "heavier tail": lambda mass, noise: noise + np.maximum(noise - 1.5, 0) * 0.6 * np.log(mass / 37),
    "often zero": lambda mass, noise: np.maximum(noise + np.log(mass / 100), 0),
}


@pytest.mark.parametrize(("method", "signal"), [("quantile", 0), ("quantile", 0.1), ("ddt", 0)])
@pytest.mark.parametrize("tagger", TAGGERS.values(), ids=TAGGERS)
def test_a_cut_in_the_far_tail_keeps_its_efficiency_within_the_samples_error(tagger, method, signal):
    rng, pulls = np.random.default_rng(0), []
    mass, new = (40 + stats.truncexpon.rvs(3.7, 0, 75, count, random_state=rng) for count in (100_000, 1000))
    is_signal = rng.random(len(mass)) < signal
    score = tagger(mass, rng.normal(size=len(mass)))
    counts, bins = (
        np.bincount(np.digitize(mass[~is_signal], [60, 90, 130, 180])),
        np.digitize(new, [60, 90, 130, 180]),
    )
    for wanted in 0.01, 0.001:
        options = {"ddt": {"efficiency": wanted}}
        transform = fit_transform(score, {"m": mass}, labels=is_signal, method=method, options=options)
        low, high = np.zeros(len(new)), np.full(len(new), 6.0)
        for _ in range(12):  # for the noise at which each new mass passes, which gives its efficiency exactly
            middle = (low + high) / 2
            passes = transform.apply(tagger(new, middle), {"m": new}) > (1 - wanted) * (method != "ddt")
            low, high = np.where(passes, low, middle), np.where(passes, middle, high)
        kept = np.bincount(bins, stats.norm.sf(high)) / np.bincount(bins)
        pulls += list((kept / wanted - 1) * np.sqrt(counts * wanted))
    assert np.sqrt(np.mean(np.square(pulls))) < 1.6 and np.abs(pulls).max() < 3.5
