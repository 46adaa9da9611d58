"""Rows of one event share their fold."""

import numpy as np
import pandas as pd
import pytest

from tests.ntuples.flat_files import fileset
from vhbb_decorr import AnalysisWarning, decorrelate
from vhbb_decorr.selection.candidates import are_candidates

INPUT = {"weight": "w"}


def candidates(name, seed=0, size=400, shuffled=False):
    """`x` is the event's, and `mass` the candidate's."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({name: rng.permutation(10**5)[:size], "x": rng.normal(size=size)})
    table = table.loc[table.index.repeat(rng.integers(1, 5, size))].reset_index(drop=True)
    table = table.assign(mass=rng.uniform(50, 200, len(table)), w=0.5)
    return table.sample(frac=1, random_state=0) if shuffled else table


def branches(table):
    return {name: table[name].to_numpy() for name in table}


@pytest.mark.parametrize(
    ("name", "shuffled"), [("eventNumber", False), ("__event__", False), ("EvtID", True)]
)
def test_candidates_keep_their_events_number(table, tmp_path, name, shuffled):
    rows = candidates(name, shuffled=shuffled)
    events = table(fileset(tmp_path, bkg=branches(rows)), input=INPUT | {"chunksize": 300}).nominal
    assert sorted(events["event"]) == sorted(rows[name])


def test_an_event_in_two_files_or_two_datasets_keeps_its_number(table, tmp_path):
    rows = candidates("evt")
    first, others = rows.drop_duplicates("evt"), rows[rows.duplicated("evt")]
    events = table(fileset(tmp_path, sig=branches(first), bkg=branches(others)), input=INPUT).nominal
    assert sorted(events["event"]) == sorted(rows["evt"])
    files = fileset(tmp_path, bkg=[branches(first), branches(others.drop_duplicates("evt"))])
    with pytest.warns(AnalysisWarning, match="hold rows of the same events"):
        events = table(files, input=INPUT | {"event": "evt"}).nominal
    assert events["event"].nunique() == 400


def test_merged_jobs_are_no_candidates_unless_the_config_says_so(table, tmp_path):
    rng = np.random.default_rng(0)
    files = fileset(
        tmp_path, bkg={"event": np.arange(900) % 300, "x": rng.normal(size=900), "w": np.ones(900) / 2}
    )
    with pytest.warns(AnalysisWarning, match="all got new event numbers.*input.candidates"):
        assert table(files, input=INPUT).nominal["event"].nunique() == 900
    assert table(files, input=INPUT | {"candidates": True}).nominal["event"].nunique() == 300


def test_unrelated_rows_are_not_taken_for_candidates_by_chance():
    rng, keys = np.random.default_rng(0), np.arange(600) % 300
    assert not any(are_candidates(keys, rng.exponential(size=(40, 600))) for _ in range(30))
    assert not are_candidates(np.zeros(600), rng.normal(size=(1, 600)))


def test_candidates_without_numbers_are_pointed_out(table, tmp_path):
    rows = candidates("evt").drop(columns="evt")
    with pytest.warns(AnalysisWarning, match="neighbouring rows agree in x"):
        table(fileset(tmp_path, bkg=branches(rows)), input=INPUT)
    table(fileset(tmp_path, bkg=branches(rows.round(2).sort_values("mass"))), input=INPUT)


@pytest.mark.filterwarnings("ignore::vhbb_decorr.AnalysisWarning")
def test_decorrelate_finds_the_events_of_candidates():
    signal, background = candidates("eventNumber", 1), candidates("eventNumber", 2, shuffled=True)
    given = {"protect": "mass", "score": "x"}
    found = decorrelate(signal, background=background, **given)
    named = decorrelate(signal, background=background, identity="eventNumber", **given)
    np.testing.assert_array_equal(found.scores, named.scores)
    assert "as with --id eventNumber" in found.results["warnings"][0]
    bare = decorrelate(signal.drop(columns="eventNumber"), background=background[["x", "mass"]], **given)
    assert "neighbouring rows agree in 'x'" in bare.results["warnings"][0]
