import json
from pathlib import Path

import numpy as np
import pytest

from tests.core.toy_analysis import regions, toy_events, with_data
from vhbb_decorr import Config
from vhbb_decorr.config.category_settings import CategorySettings
from vhbb_decorr.config.cut_search_settings import CutVariable
from vhbb_decorr.config.fit_config import load_fit_config
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.fit.figures_of_merit import quick_figures
from vhbb_decorr.foundation.errors import ConfigError, InputError, StorageError
from vhbb_decorr.model.categories import Categories
from vhbb_decorr.templates.category_search import choose_categories
from vhbb_decorr.templates.cut_search import optimise_cuts
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.regions import category_config

FIXTURE = Path(__file__).parents[2] / "fixtures" / "fit"
USUAL = Config()
CUTS, BASE = load_fit_config("cuts_paper"), load_fit_config("classifier")


def choose(table, **settings):
    return choose_categories(
        Events.of(table), "VH", CategorySettings(like=USUAL.categories.like, **settings), CUTS, BASE
    )


def assigned(table, categories):
    return table.assign(category=categories.assign(table["score"], table["n_jets"], table["fold"]))


def test_tight_and_loose_keep_the_signal_of_the_cuts():
    table = toy_events()
    table.loc[::7, "weight"] *= -1
    for _, signal in assigned(table, choose(table)).query("process == 'VH'").groupby("n_jets"):
        for category, cut in ((2, "met > 191 and dr_bb < 1.2"), (1, "met <= 191")):
            kept = signal.loc[signal["category"] == category, "weight"].sum()
            assert kept == pytest.approx(signal.query(cut)["weight"].sum(), abs=signal["weight"].max())


def test_data_and_unscored_events_play_no_part():
    table = toy_events()
    more = with_data(toy_events())
    more.loc[len(more)] = {**table.iloc[0], "score": np.nan, "weight": 1e6}
    assert choose(more) == choose(table)


def test_optimised_categories_meet_the_floor_and_beat_two():
    table = toy_events(6000)
    categories = choose(table, count=4, min_effective_background=200)
    found = assigned(table, categories)
    weights = found.query("process != 'VH'").groupby(["n_jets", "category"])["weight"]
    effective = weights.agg(lambda w: w.sum() ** 2 / (w**2).sum())
    assert effective.index.tolist() == [(jets, category) for jets in (2, 3) for category in (1, 2, 3, 4)]
    assert effective.min() >= 200
    four = quick_figures(Events.of(found), category_config(categories, BASE), "VH")
    two = quick_figures(Events.of(assigned(table, choose(table))), BASE, "VH")
    assert four["asimov_significance"] > 1.03 * two["asimov_significance"]
    assert four["tight_regions"] == ["2jet_cat4", "3jet_cat4"]


def test_a_folds_edges_do_not_depend_on_its_own_events():
    table = toy_events(4000)
    changed = table.assign(score=np.where(table["fold"] == 0, table["score"] ** 1.1, table["score"]))
    before, after = (choose(t, count=3, min_effective_background=5).thresholds[2] for t in (table, changed))
    assert before[0] == after[0]
    assert before[1] != after[1]


@pytest.mark.parametrize(
    ("change", "message"),
    [({}, "Ask for fewer categories"), ({"fold": 0}, "two folds")],
)
def test_categories_that_cannot_be_made_say_why(change, message):
    with pytest.raises(InputError, match=message):
        choose(toy_events(200).assign(**change), count=4, min_effective_background=100)


def test_the_default_floor_gives_way_in_a_small_sample():
    table = toy_events(400)
    assert set(assigned(table, choose(table, count=4))["category"]) == {1, 2, 3, 4}


def test_a_users_own_filters_are_never_replaced_by_categories():
    categories = Categories.load(FIXTURE)
    own = load_fit_config({"Regions": regions(top="(category == 3) & (met > 200)", rest="category < 3")})
    assert category_config(categories, own) == own
    with pytest.raises(ConfigError, match="do not name category 3"):
        category_config(
            categories, load_fit_config({"Regions": regions(top="(category == 2) & (met > 200)")})
        )


def test_a_score_that_separates_fully_still_fills_its_categories():
    table = toy_events()
    table["score"] = (table["score"] + (table["process"] == "VH")) / 2
    assert set(assigned(table, choose(table, count=3)).query("process != 'VH'")["category"]) == {1, 2, 3}


def test_stored_categories_are_read_for_ever(tmp_path):
    categories = Categories.load(FIXTURE)
    scores = [0.1, 0.55, 0.55, 0.8, 0.95, np.nan, 0.9]
    assert categories.assign(scores, [2, 2, 2, 2, 3, 2, 4], [0, 0, 1, 0, 1, 0, 0]).tolist() == [
        1,
        2,
        1,
        3,
        3,
        0,
        0,
    ]
    categories.save(tmp_path)
    assert Categories.load(tmp_path) == categories


@pytest.mark.parametrize(
    ("change", "message"), [({"format_version": 2}, "Upgrade"), ({"thresholds": {"2": [[1]]}}, "damaged")]
)
def test_newer_or_damaged_categories_are_refused(change, message, tmp_path):
    stored = json.loads((FIXTURE / "categories.json").read_text())
    (tmp_path / "categories.json").write_text(json.dumps(stored | change))
    with pytest.raises(StorageError, match=message):
        Categories.load(tmp_path)


@pytest.mark.parametrize(("count", "reached"), [(2, 0.99 * 4.67), (4, 5.0)])
def test_the_cut_search_reaches_the_optimum_of_the_reference_sample(count, reached, reference_events):
    config, values = optimise_cuts(Events.of(reference_events), "VH", CUTS, USUAL.cut_search, count)
    assert len(config.regions) == 2 * count
    assert f"(met > {values['met_splits'][0]:g})" in config.regions[-1].filter
    assert quick_figures(Events.of(reference_events), config, "VH")["asimov_significance"] > reached


def test_the_cut_search_repeats_and_keeps_to_the_floor():
    table = toy_events(1000)
    config, values = optimise_cuts(
        Events.of(table), "VH", CUTS, USUAL.cut_search, 3, min_effective_background=120
    )
    assert (
        optimise_cuts(
            Events.of(with_data(table)), "VH", CUTS, USUAL.cut_search, 3, min_effective_background=120
        )[1]
        == values
    )
    for region in config.regions:
        weights = table.query(f"(process != 'VH') & {region.filter}")["weight"]
        assert weights.sum() ** 2 / (weights**2).sum() >= 120
    with pytest.raises(InputError, match="No cuts were found"):
        optimise_cuts(Events.of(table), "VH", CUTS, USUAL.cut_search, min_effective_background=1e4)


def test_the_cut_search_takes_missing_values_and_keeps_control_regions():
    table = toy_events(1000).assign(top=lambda t: (t["process"] != "VH") & (t.index % 5 == 0))
    control = {"Name": "top", "Filter": "top", "Variable": "mbb", "Binning": [30, 210]}
    base = load_fit_config({"Regions": [control, *regions(signal="~top")]})
    base, variables = base.under(FitSettings(control_regions="top")), {"dr_bb": CutVariable(range=(0.5, 3))}

    def search(code):
        events = Events.of(table.assign(dr_bb=table["dr_bb"].mask(table.index % 7 == 0, code)))
        config, _ = optimise_cuts(events, "VH", base, variables)
        assert [len(region.binning) for region in config.regions] == [7, 7, 7, 7, 2]
        return quick_figures(events, config, "VH")["templates"]["regions"]

    found = search(np.nan)
    assert found == search(-999)
    total = sum(sum(own["values"]) for region in found.values() for own in region["processes"].values())
    assert total == pytest.approx(table["weight"].sum())
