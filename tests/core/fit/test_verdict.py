import numpy as np

from tests.core.toy_analysis import (
    toy_events,
    warned,
)


def test_an_independent_score_is_called_flat_and_a_sculpting_one_loudly_not(fit):
    table = toy_events(8000)
    entry = fit(table, "classifier")
    assert (entry["verdict"]["level"], entry["warnings"]) == ("flat", [])
    assert entry["tight_regions"] == list(entry["efficiency_against_mass"]) == ["2jet_tight", "3jet_tight"]

    near = np.exp(-(((table["mbb"] - 118) / 25) ** 2))
    for share, level in ((0.12, "residual"), (0.6, "sculpted")):
        score = (1 - share) * table["score"] + share * near
        table_now = table.assign(score=score, category=np.digitize(score, [0.2, 0.4]))
        entry = fit(table_now, "classifier")
        assert entry["verdict"]["level"] == level
        assert warned(entry, "SCULPTED") == (level == "sculpted")
        assert entry["spurious_signal"]["2jet_tight"]["value"] > 0.5
    assert not warned(fit(table_now, "classifier", expect_flat=False), "SCULPTED")


def test_a_tiny_sample_is_fitted_and_not_vouched_for(fit):
    entry = fit(toy_events(60), "classifier")
    assert entry["verdict"]["level"] == "unknown"
    assert entry["asimov_significance_mcstat"] < entry["asimov_significance"]
    assert warned(entry, "likely too high")
    assert warned(entry, "simulation is small")
