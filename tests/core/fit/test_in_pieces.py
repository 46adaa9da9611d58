"""Events that come in pieces, with only a sample at hand, give the results of events in memory."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.core.toy_analysis import numbers, regions, toy_events, varied, with_data
from vhbb_decorr import InputError
from vhbb_decorr.config.category_settings import CategorySettings
from vhbb_decorr.config.cut_search_settings import CutVariable
from vhbb_decorr.config.fit_config import load_fit_config
from vhbb_decorr.fit.figures_of_merit import quick_figures
from vhbb_decorr.templates import varied_histograms
from vhbb_decorr.templates.category_search import choose_categories
from vhbb_decorr.templates.cut_search import optimise_cuts
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.regions import category_config

CLASSIFIER = load_fit_config("classifier")


def numbered(table):
    return table.assign(event=np.arange(len(table)))


def in_pieces(table, variations=None, every=3):
    """A piece holds one process, and other events in each table, as where variations are other trees."""
    tables = {None: table, **(variations or {})}
    pieces = [
        {
            name: own[(own["process"] == process) & (own["event"] // (7 + place) % 2 == half)]
            for place, (name, own) in enumerate(tables.items())
        }
        for process in pd.concat(tables.values())["process"].unique()
        for half in (0, 1)
    ]
    outline = {name: own[::every].assign(weight=every * own["weight"]) for name, own in tables.items()}
    return Events(outline.get, tuple(variations or ()), lambda work: (work(own.get) for own in pieces))


def assert_alike(found, expected):
    assert numbers(found) == {
        path: pytest.approx(value, rel=1e-6, abs=1e-7) if isinstance(value, float) else value
        for path, value in numbers(expected).items()
    }


@pytest.mark.parametrize("background", ["simulation", "data"])
def test_a_fit_with_systematics_and_blinded_data(background, fit, tmp_path):
    table, options = varied(numbered(with_data(toy_events(1500))))
    table.loc[4:200:3, "mbb"] = -999  # none of them is in the sample
    variations, settings = options.pop("variations"), {"background": background}
    found = []
    for events in (Events.of(table, variations), in_pieces(table, variations)):
        entry = fit(events, "classifier", settings=settings, inputs=["met"], **options)
        files = ("templates.json", "workspace_systematics.json")
        keys = ("template_noise", "closure", "verdict", "tight_regions", "inverse_jsd", "spurious_signal")
        found.append(
            [*(json.loads((tmp_path / "fit" / name).read_text()) for name in files), *map(entry.get, keys)]
        )
        assert any("are left out: " in text and "simulated events" in text for text in entry["warnings"])
        sidebands = table.query("process == 'data' and not 80 <= mbb < 150 and n_jets == 2")
        assert sum(entry["data_against_simulation"][0]["data"]) == len(sidebands)
        curve = entry["efficiency_against_mass"]["2jet_tight"]["curves"][0]
        others = table.query("process in ('Zjets', 'ttbar') and n_jets == 2")
        kept = np.average(others["score"] >= curve["threshold"], weights=others["weight"])
        assert curve["background_efficiency"] == pytest.approx(kept)
    assert_alike(*found)


def test_samples_and_alternatives_that_paths_name(fit, rebuilt):
    table = numbered(pd.concat([toy_events(600), toy_events(600, 1, ("VH", "Zjets", "herwig"))[1200:]]))
    table = table.reset_index(drop=True)
    samples = [{"Name": "VH"}, {"Name": "Zjets"}, {"Name": "top", "SamplePath": "ttbar.root"}]
    samples = [sample | {"Weight": "weight"} for sample in samples]
    other = {"Name": "shower", "Type": "NormPlusShape", "Samples": "top"}
    other |= {"Up": {"SamplePath": "herwig.root"}, "Down": {"Symmetrize": True}}
    found = []
    for events in (Events.of(table), in_pieces(table)):
        fit(events, {"Regions": regions(), "Samples": samples, "Systematics": [other]})
        found.append(json.loads((fit.folder / "workspace_systematics.json").read_text()))
    assert_alike(*found)
    assert_alike(rebuilt("_systematics"), found[0])


def test_noise_from_some_of_the_events_is_that_of_all(fit, monkeypatch):
    table, options = varied(numbered(toy_events(6000)))
    options["systematics"] = options["systematics"][1:3]
    whole = fit(table, **options)["template_noise"]
    monkeypatch.setattr(varied_histograms, "FOLLOWED", 1500)
    some = fit(table, **options)["template_noise"]
    for name in ("jes", "jer"):
        assert some[name]["raw"] != whole[name]["raw"] < 0.9
        assert some[name]["raw"] == pytest.approx(whole[name]["raw"], rel=0.1)


def test_categories_and_cuts_use_the_events_beyond_the_sample():
    table = numbered(toy_events(6000))
    whole, pieces = Events.of(table), in_pieces(table, every=10)
    settings, found = CategorySettings(count=3, min_effective_background=300), []
    for events in (whole, pieces):
        categories = choose_categories(events, "VH", settings, None, CLASSIFIER)
        assigned = table.assign(category=categories.assign(table["score"], table["n_jets"], table["fold"]))
        figures = quick_figures(Events.of(assigned), category_config(categories, CLASSIFIER), "VH")
        cuts, _ = optimise_cuts(events, "VH", CLASSIFIER, {"dr_bb": CutVariable(range=(0.5, 3))}, 2, 0, 300)
        found.append([own["asimov_significance"] for own in (figures, quick_figures(whole, cuts, "VH"))])
    assert found[1] == pytest.approx(found[0], rel=0.05)
    with pytest.raises(InputError, match="cannot be cut into 3"):
        choose_categories(Events.of(pieces.sample), "VH", settings, None, CLASSIFIER)
