"""Which analysis a report leads with, and what it says of it."""

import pandas as pd
import pytest

from vhbb_decorr.report.first_screen import Opening
from vhbb_decorr.report.recommendation import Findings, lead
from vhbb_decorr.report.tables.glossary import Glossary
from vhbb_decorr.statistics.results import Result

DOUBTED = {
    "quoted": False,
    "doubts": [{"kind": "thin", "reason": "Too few.", "cure": "Make more.", "withholds": True}],
}


def cuts(z, regions=4, **more):
    entry = {
        "kind": "cuts",
        "asimov_significance": z,
        "asimov_significance_mcstat": z - 1,
        "asimov_significance_systematics": None,
        "asimov_significance_error": 0.1,
        **{f"signal_strength_uncertainty{end}": 0.3 for end in ("", "_mcstat", "_systematics")},
        "region_significance": dict.fromkeys(map(str, range(regions)), 1),
        "inverse_jsd": {"top": 300},
        "tight_regions": [],
        **dict.fromkeys(["observed", "verdict", "closure"]),
    }
    return Result(**entry | more)


def model(z, level, bound=0.5, method="mind+quantile", seed=0, **more):
    own = {"kind": "classifier", "method": method, "lam": 5, "seed": seed, "steps": 9, "categories": 4}
    closure = {"value": 0.1, "error": 0.05, "fit_error": 0.3, "bound": bound}
    return cuts(
        z, **own | {"verdict": {"level": level, "text": "", "bound": bound}, "closure": closure} | more
    )


def from_data(z, level, **more):
    assumed = {"transfer_order": 1, "spectrum_order": None, "templates": [], "asimov_from": "simulation"}
    assumed |= {
        "closure_uncertainty": 0.1,
        "f_test": {"on": "simulation", "tests": [], "advised_order": None},
    }
    own = {"background": "data", "background_model": assumed}
    return model(z, level, asimov_significance_systematics=z - 1.5, **own, **more)


def words(fitted, **more):
    return "\n".join(Opening.of(Findings(fitted, **more), []).headline.lines())


@pytest.mark.parametrize(
    ("fitted", "name", "is_recommended"),
    [
        ({"a": model(9, "sculpted", method="mind"), "b": model(3, "unknown", 2)}, "b", False),
        ({"a": model(9, "flat", seed=1), "b": model(3, "unknown", 2)}, "b", False),
        ({"a": model(9, "flat", seed=1), "b": model(3, "sculpted")}, "b", False),
        ({"a": model(9, "residual"), "b": model(3, "unknown", method="disco")}, "b", True),
        ({"a": model(9, "flat", method="disco"), "b": model(3, "flat")}, "b", True),
        ({"a": model(5, "flat"), "a@data": from_data(9, "flat", trust=DOUBTED)}, "a", True),
        ({"a@data": from_data(9, "flat", trust=DOUBTED), "c": cuts(2)}, "c", False),
        ({"a": model(3, "residual", 0.9)}, "a", True),
        ({"a": model(3, "residual", 1.1)}, "a", False),
        ({"plain": model(9, "unknown", method="plain"), "c": cuts(5)}, "plain", False),
        ({"a": model(5, "flat"), "a@data": from_data(3, "flat")}, "a@data", True),
        ({"a@data": from_data(9, "sculpted"), "a": model(5, "sculpted")}, "a", False),
        ({"c": cuts(4), "d": cuts(5)}, "d", False),
    ],
)
def test_the_lead_is_never_the_luckiest_and_never_recommended_if_it_sculpts(fitted, name, is_recommended):
    found = lead(Findings(fitted, plain=["plain"]))
    assert (found.name, found.is_recommended) == (name, is_recommended)
    assert ("The recommended" in words(fitted, plain=["plain"])) == is_recommended


def test_the_significance_is_the_fullest_and_its_rival_has_as_many_regions_and_the_same_errors():
    rivals = {"cuts_paper": cuts(4, 2), "cuts_optimised_4": cuts(5), "cuts_optimised_8": cuts(5.25, 8)}
    text = words(rivals | {"m": model(5.5, "flat")}, chosen_baseline="cuts_paper")
    assert "expects to see the signal at 4.50σ" in text and "MC statistics but no systematics" in text
    assert "cuts_optimised_4 expects 4.00σ on the same terms, in as many regions" in text
    assert "gains 12.5%" in text and "Bound on the bias: 0.50 ×" in text

    text = words(
        rivals | {"m": model(4, "flat", asimov_significance_systematics=2)},
        settings={"m": {"bias_tolerance": 0.3}},
    )
    assert "at 2.00σ" in text and "4.00σ against its 3.00σ" in text and "loses 25.0%" in text
    assert "above the tolerance of 0.3" in text


def test_a_fit_from_data_pays_for_its_bias_and_is_not_set_against_template_fits():
    text = words({"c": cuts(5), "a@data": from_data(4, "flat"), "b@data": from_data(9, "sculpted", seed=1)})
    assert "at 2.50σ" in text and "the fit's own bias" in text and "Without a classifier" not in text
    assert "Do not trust it" in text.splitlines()[-1]


def test_blinding_without_a_window_is_not_called_a_window():
    fitted = {"a": model(4, "flat", blinded=True)}
    assert "blinded at every mass" in words(fitted, settings={"a": {"blind": None}})
    assert "in the signal window" in words(fitted, settings={"a": {"blind": [90, 140]}})


def test_the_reason_and_the_cure_stand_in_place_of_a_significance_that_is_not_quoted():
    text = words({"a@data": from_data(9, "unknown", trust=DOUBTED)})
    assert text.startswith("No significance is quoted for a@data. Too few. Make more.") and "σ" not in text


def test_an_observation_comes_first():
    seen = {"significance": 2.2, "signal_strength": 0.7, "signal_strength_uncertainty": 0.3}
    first, second, *_ = words({"a": model(4, "flat", observed=seen)}).splitlines()
    assert "observes 2.20σ" in first and "μ = 0.70 ± 0.30" in second


def test_a_scan_leads_with_its_median_unless_a_fitted_classifier_can_be_recommended():
    rows = [{"seed": seed, "asimov_significance": z} for seed, z in enumerate([4, 9, 5])]
    same = {"method": "mind", "lam": 5.0, "settings": "{}", "status": "ok", "warnings": ""}
    scan = pd.DataFrame(rows).assign(**same, tight_inverse_jsd=200.0)
    assert "mind at λ = 5, which expects to see the signal at 5.00σ" in words(
        {"a": model(6, "sculpted")}, scan=scan
    )
    assert lead(Findings({"a": model(3, "flat")}, scan=scan)).name == "a"
    assert not lead(Findings(scan=scan.assign(tight_inverse_jsd=20.0))).is_recommended


def test_every_column_of_the_comparison_is_explained_once():
    table = Opening.of(
        Findings({"c": cuts(4), "a": model(5, "flat"), "a@data": from_data(3, "flat")}), []
    ).table
    glossary = Glossary()
    assert [term for term, _ in glossary.new_terms(table)] == table.header[1:]
    assert glossary.new_terms(table) == [] and table.rows[0][0] == table.marked == "a@data"
