"""Real Combine and real RooFit give our figures."""

import json

import numpy as np
import pytest
import uproot

from tests.core.handover.judges import Figures, assert_agree, by_combine, by_roofit
from tests.core.handover.workspaces import awkward_fit
from tests.runs import undertrained
from vhbb_decorr import Analysis, export_fit
from vhbb_decorr.engine.fitting import minos
from vhbb_decorr.handover.fit_export import write_fit

pytestmark = undertrained
CASES = [
    (run, f"net{model}") for run in ("reference_fits", "four_leptons") for model in ("", "@data", "@pooled")
]
CASES.append(("four_leptons", "net@smooth"))


def reported(directory, name):
    """The asymptotic figures of results.json."""
    entry = Analysis(directory).results()["analyses"][name]
    limit = entry["limit"].get("asymptotic") or entry["limit"]
    if not entry["observed"]:
        interval = entry["signal_strength_minos"]
        return Figures(
            entry["asimov_significance_systematics"], 1, interval["down"], interval["up"], limit["expected"]
        )
    observed = entry.get("trust", {}).get("withheld") or entry["observed"]
    significance, interval = observed.get("asymptotic_significance"), observed["signal_strength_minos"]
    return Figures(
        observed["significance"] if significance is None else significance,
        observed["signal_strength"],
        interval["down"],
        interval["up"],
        [*limit["expected"], limit["observed"]],
    )


@pytest.mark.parametrize(("run", "name"), CASES)
def test_combine(run, name, combine, request, tmp_path):
    directory = request.getfixturevalue(run)
    export_fit(directory, tmp_path, format="combine", name=name)
    with_limits = (run, name) in (("reference_fits", "net@data"), ("four_leptons", "net"))  # they take long
    assert_agree(by_combine(combine, tmp_path, with_limits), reported(directory, name))


@pytest.mark.parametrize(("run", "name"), CASES)
def test_roofit(run, name, root, request, tmp_path):
    directory = request.getfixturevalue(run)
    for format in "histfactory", "hs3":
        export_fit(directory, tmp_path, format=format, name=name)
    for theirs in by_roofit(root, tmp_path, tmp_path):
        assert_agree(theirs, reported(directory, name))


def fitted(stored):
    interval = minos(stored.fit, stored.likelihood.poi)
    return Figures(stored.fit.significance, stored.fit.signal_strength, interval.down, interval.up)


def test_two_signals_odd_names_fixed_parameters_and_negative_yields(combine, tmp_path):
    stored = awkward_fit()
    for format in "combine", "histfactory", "hs3":
        write_fit(stored, format, tmp_path)
    for theirs in by_combine(combine, tmp_path), *by_roofit(combine, tmp_path, tmp_path):
        assert_agree(theirs, fitted(stored))


def test_the_stated_difference_is_the_one_that_roofit_shows(root, tmp_path):
    stored = awkward_fit(mc_error=0.9)
    for format in "histfactory", "hs3":
        write_fit(stored, format, tmp_path)
    from_xml, from_json = by_roofit(root, tmp_path, tmp_path)
    stated = sum(
        d["significance"]
        for d in json.loads((tmp_path / "export_histfactory.json").read_text())["differences"]
    )
    assert abs(stated) > 0.003
    assert from_xml.significance - stored.fit.significance == pytest.approx(stated, rel=0.2)
    assert from_json.significance == pytest.approx(stored.fit.significance, abs=0.002)


def test_joined_cards_share_their_systematics_and_nothing_else(combine, tmp_path):
    years = {"a": awkward_fit(), "b": awkward_fit(scale=1.5)}
    for year, stored in years.items():
        write_fit(stored, "combine", tmp_path / year)
    script = (
        "combineCards.py a=a/datacard.txt b=b/datacard.txt > both.txt && combine -M Significance both.txt"
    )
    combine.run("sh", "-c", script, cwd=tmp_path)
    with uproot.open(tmp_path / "higgsCombineTest.Significance.mH120.root") as file:
        (significance,) = file["limit"]["limit"].array(library="np")

    first, second = awkward_fit().stored, awkward_fit(scale=1.5, suffix="_b").stored
    parameters = [p for each in (first, second) for p in each["measurements"][0]["config"]["parameters"]]
    both = {key: first[key] + second[key] for key in ("channels", "observations")}
    both["measurements"] = [{"config": {"poi": "mu", "parameters": parameters}}]
    joined = type(years["a"])("both", both, years["a"].entry)
    assert significance == pytest.approx(joined.fit.significance, abs=0.005)
    assert significance > np.max([stored.fit.significance for stored in years.values()])
