import numpy as np
import pytest

from tests.core.toy_analysis import regions, toy_events, warned
from vhbb_decorr.config.systematics import JetResolutionSystematic
from vhbb_decorr.fit.model.variations import smooth

NOMINAL = 1000 * np.exp(-np.arange(18) / 10)


def test_noise_is_mostly_pruned_and_a_trend_is_kept():
    rng, noise = np.random.default_rng(0), np.diag(NOMINAL)
    trend = NOMINAL * np.linspace(-0.1, 0.2, 18)
    draws = rng.normal(0, np.sqrt(NOMINAL), (100, 18))
    assert np.mean([smooth(NOMINAL, draw, noise).has_shape for draw in draws]) < 0.2
    found = np.array([smooth(NOMINAL, trend + draw, noise).change for draw in draws])
    assert found.sum(axis=1) == pytest.approx((trend + draws).sum(axis=1))
    assert np.mean((found - trend) ** 2 / NOMINAL) < 0.3


def test_a_rough_change_that_is_well_measured_stays():
    change = NOMINAL * np.random.default_rng(0).normal(0, 0.1, 18)
    assert smooth(NOMINAL, change, 1e-4 * np.diag(NOMINAL)).change == pytest.approx(change, abs=0.2)


@pytest.mark.parametrize("size", [1500, 6000])
def test_noise_no_longer_constrains_a_systematic_that_changes_nothing(size, fit):
    table = toy_events(size).assign(event=np.arange(3 * size))
    # Some events trade masses within their process, which leaves the true spectrum as it is.
    traded = table.groupby("process")["mbb"].transform(lambda own: np.roll(own, 1))
    varied = table.assign(mbb=traded.where(table["event"] % 2 == 0, table["mbb"])).sample(
        frac=1, random_state=0
    )
    blocks = {"Regions": [own | {"Binning": list(range(30, 211, 10))} for own in regions()]}
    options = {
        "variations": {"jer_up": varied},
        "systematics": [JetResolutionSystematic(name="jer", size="0.05")],
    }
    raw, smoothed = (
        fit(table, blocks, settings={"smoothing": on, "pulls": True}, **options) for on in (False, True)
    )
    assert raw["pulls"]["jer"]["uncertainty"] == pytest.approx(raw["template_noise"]["jer"]["raw"], rel=0.25)
    assert raw["pulls"]["jer"]["uncertainty"] < 0.4 and smoothed["pulls"]["jer"]["uncertainty"] > 0.75
    assert warned(raw, "Smooth it") and warned(smoothed, "pruned in")
