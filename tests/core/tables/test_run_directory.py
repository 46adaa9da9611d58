"""decorrelate on signal, background and data apart, and the other commands on its directory."""

import json
import shutil

import awkward as ak
import numpy as np
import pandas as pd
import pytest
import uproot

from tests.core.tables.test_stage import FIXTURE, GIVEN, command
from vhbb_decorr import Analysis, AnalysisWarning, ConfigError, InputError, StorageError, decorrelate
from vhbb_decorr.model.row_identity import RowIdentity
from vhbb_decorr.pipeline.directory.rundir import RunDirectory
from vhbb_decorr.pipeline.run import Run, stage_config
from vhbb_decorr.pipeline.training_sample import training_data

APART = {"protect": "mass", "score": "bdt"}
FIT = {"binning": {"bins": 8, "range": [50, 210]}, "weight": "w"}
pytestmark = pytest.mark.filterwarnings("ignore::vhbb_decorr.AnalysisWarning")


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes most of the time."""
    monkeypatch.setattr("vhbb_decorr.pipeline.presenting.reporting.write_report", lambda *_: None)


def sides(table):
    return [table[table["label"] == label].drop(columns="label") for label in (1, 0)]


def weighted(table):
    return table.assign(w=np.where(table["label"], 0.01, 0.5))


def results(out):
    return json.loads((out / "results.json").read_text())["analyses"]


def test_files_trees_and_globs_give_the_scores_of_the_labelled_table(toy, tmp_path, no_report):
    table = toy(2400).assign(number=100.0 - np.arange(2400))
    signal, background = sides(table)
    with uproot.recreate(tmp_path / "x.root.1") as file:
        for name, rows in ("S", signal), ("B", background[:100]):
            file.mktree(name, rows.dtypes.to_dict()).extend({key: rows[key].to_numpy() for key in rows})
    for part in range(1, 12):
        background[100 * part : 100 * part + 100].to_csv(tmp_path / f"qcd_{part}.csv")
    flags = "--protect", "mass", "--score", "bdt", "--id", "number", "--out", tmp_path / "out"
    done = command(
        "decorrelate",
        tmp_path / "x.root.1:S",
        "--background",
        tmp_path / "x.root.1:B",
        tmp_path / "qcd_*",
        *flags,
    )
    assert done.exit_code == 0, done.output
    scores = pd.read_parquet(tmp_path / "out/scores/quantile.parquet")
    order = [*signal.index, *background.index]
    assert list(scores) == ["score", "fold", "source", "row", "number"]
    np.testing.assert_array_equal(scores["number"], table["number"][order])
    np.testing.assert_array_equal(
        scores["score"], decorrelate(table, **GIVEN, identity="number").scores[order]
    )
    assert scores.iloc[-1][["source", "row"]].tolist() == [str(tmp_path / "qcd_11.csv"), 99]
    assert Analysis(tmp_path / "out").events()["process"].value_counts().to_dict() == {
        "signal": 1200,
        "qcd": 1100,
        "x": 100,
    }


def test_tables_apart_are_checked_each_by_its_name(toy, tmp_path):
    signal, background = sides(toy(400))
    signal.to_csv(tmp_path / "sig.csv")
    background.assign(bdt=background["bdt"].mask(background.index == 7)).to_csv(tmp_path / "bkg.csv")
    with pytest.raises(
        InputError, match=r"bkg.csv, column 'bdt', line 9 \(data row 8\): the value is missing"
    ):
        decorrelate(tmp_path / "sig.csv", background=tmp_path / "bkg.csv", **APART)
    with pytest.raises(ConfigError, match=r"sig\.csv: is given in two roles"):
        decorrelate(tmp_path / "sig.csv", background=tmp_path / "*.csv", **APART)
    with pytest.raises(InputError, match="no file matches"):
        decorrelate(signal, background=tmp_path / "*.root", **APART)
    with pytest.raises(ConfigError, match="after --background"):
        decorrelate([signal, background], protect="mass")
    with pytest.warns(AnalysisWarning, match="all rows are taken for background"):
        decorrelate([signal, background], **APART)
    with pytest.raises(ConfigError, match="--binning"):
        decorrelate(signal, tmp_path, background=background, categories=2, **APART)
    with pytest.raises(InputError, match="has no column 'wt'"):
        decorrelate(signal, background=background, weight="wt", **APART)
    with pytest.warns(AnalysisWarning, match="The table: has no column 'w', so each of its rows weighs 1"):
        decorrelate(signal, background=background.assign(w=2.0), weight="w", **APART)


@pytest.fixture(scope="module")
def fitted(toy, tmp_path_factory):
    """The mass has a name that no expression can hold, and is not defined in one row of twenty."""

    def spoilt(table):
        return table.assign(mass=table["mass"].mask(table.index % 20 == 0, -999)).rename(
            columns={"mass": "m-ll"}
        )

    folder = tmp_path_factory.mktemp("fitted")
    tables = dict(zip(("sig", "bkg"), sides(spoilt(weighted(toy(12_000)))), strict=True))
    tables["data"] = spoilt(toy(6000, seed=1))[:3060].drop(columns="label")
    for name, rows in tables.items():
        rows.to_parquet(folder / name)
    done = command(
        *("decorrelate", folder / "sig", "--background", folder / "bkg", "--data", folder / "data"),
        *("--protect", "m-ll", "--score", "bdt", "--weight", "w", "--categories", 2, "--binning", "8:50:210"),
        *("--blind", 110, 150, "--out", folder / "out"),
    )
    assert done.exit_code == 0, done.output
    return tables, folder / "out", done


def test_the_fit_is_blinded_and_leaves_out_an_undefined_mass(fitted):
    tables, out, done = fitted
    entry, scores = results(out)["quantile"], pd.read_parquet(out / "scores/quantile.parquet")
    assert (entry["blinded"], entry["observed"], entry["rows"]) == (True, None, 12_000)
    assert entry["auc"] == entry["before_fit"]["auc"] > 0.7
    assert "'m-ll' is -999 in 600 rows" in done.stderr
    assert entry["before_fit"]["shapes"]["m-ll"]["edges"][0] > 0
    assert "3,060" not in done.output
    assert "2,907" not in (out / "report.html").read_text()

    rows = pd.concat(tables.values(), ignore_index=True).join(scores)[:12_000].query("`m-ll` > 0")
    assert rows["row"].iloc[-1] == 5999
    bins = np.clip((rows["m-ll"] - 50) // 20, 0, 7)
    by_side = (
        rows.groupby([rows["category"], bins, rows["w"]])["w"]
        .sum()
        .unstack(fill_value=0)
        .drop(0, errors="ignore")
    )
    s, b = by_side[0.01], by_side[0.5]
    assert entry["binned_significance"] == pytest.approx(np.sqrt(2 * ((s + b) * np.log1p(s / b) - s).sum()))


def test_the_other_commands_work_on_the_directory(fitted, tmp_path):
    out = shutil.copytree(fitted[1], tmp_path / "out")
    before = pd.read_parquet(out / "scores/quantile.parquet")
    for words in ("score", "--friends", tmp_path / "friends"), ("fit", "--unblind"), ("report",):
        done = command(words[0], out, *words[1:])
        assert done.exit_code == 0, done.output
    pd.testing.assert_frame_equal(pd.read_parquet(out / "scores/quantile.parquet"), before)
    observed = results(out)["quantile"]["observed"]
    assert abs(observed["signal_strength"] - 1) < 3 * observed["signal_strength_uncertainty"]
    assert "2,907" in (out / "report.html").read_text()
    with uproot.open({tmp_path / "friends/quantile/background/bkg": "scores"}) as tree:
        defined = fitted[0]["bkg"]["m-ll"].to_numpy() > 0
        np.testing.assert_array_equal(tree["score"].array(), before["score"][6000:12_000].where(defined))
    with pytest.raises(StorageError, match="holds the results of decorrelate"):
        Analysis(out).select({"a": {"files": [str(fitted[1].parent / "sig")]}})


def test_results_with_other_features_are_fitted_together_and_outlast_another_table(toy, tmp_path, no_report):
    table = weighted(toy(6000))
    first = decorrelate(table, tmp_path, **GIVEN, **FIT, name="first").results
    decorrelate(table, tmp_path, **GIVEN | {"score": "shape"}, **FIT, name="second")
    assert results(tmp_path)["first"]["asimov_significance"] == first["asimov_significance"] > 0
    assert results(tmp_path)["second"]["kind"] == "classifier"

    decorrelate(toy(1000, seed=2), tmp_path, **GIVEN, name="third")
    assert results(tmp_path)["first"] == first["before_fit"]
    assert len(pd.read_parquet(tmp_path / "scores/first.parquet")) == 6000
    with pytest.raises(ConfigError, match="other events"):
        Analysis(tmp_path).fit("first", binning=[50, 100, 150, 200])


def test_train_gives_the_tables_own_folds(toy, tmp_path, no_report):
    table = weighted(toy(3000))
    given = decorrelate(
        table, tmp_path, label="label", protect="mass", steps=100, folds=2, method="plain", **FIT
    )
    analysis = Analysis(tmp_path)
    analysis.train(name="again", seed=1)
    stored = pd.read_parquet(analysis.score("again")["again"]).sort_values("entry")
    applied = decorrelate(table, model=tmp_path / "models/again")
    np.testing.assert_array_equal(stored["score"], applied.scores)
    assert applied.model.inputs == given.model.inputs


def test_the_released_folder_is_reported_and_fitted(tmp_path):
    out = shutil.copytree(FIXTURE / "out", tmp_path / "out")
    assert command("report", out).exit_code == 0
    assert results(out) == results(FIXTURE / "out")
    assert "bdt, as given" in (out / "report.html").read_text()
    assert "not their table's rows" in command("fit", out).output
    again = {
        "model": out / "models/quantile",
        "name": "again",
        "label": "label",
        "binning": [0, 110, 140, 300],
    }
    assert decorrelate(FIXTURE / "table.csv", out, **again).results["asimov_significance"] > 0


@pytest.mark.parametrize(("decimals", "events", "note"), [(9, 300, "each once"), (0, 400, "counts them all")])
def test_overlapping_streams_count_once_unless_chance_explains_it(
    toy, tmp_path, no_report, decimals, events, note
):
    data = toy(300, seed=1).round(decimals)
    found = decorrelate(toy(1000).round(decimals), tmp_path, data=[data[:200], data[100:]], **GIVEN)
    assert (Analysis(tmp_path).events()["process"] == "data").sum() == events
    assert len(found.scores) == 1400
    assert note in found.results["warnings"][0]


def test_an_analysis_model_scores_a_table_of_its_events(tmp_path, no_report):
    run = FIXTURE.parent / "run_v1"
    events = Analysis(run).events()
    decorrelate(events, tmp_path, model=run / "models/mind")
    scores, stored = (pd.read_parquet(folder / "scores/mind.parquet") for folder in (tmp_path, run))
    np.testing.assert_array_equal(scores["event"], stored["event"])
    np.testing.assert_allclose(scores["score"], stored["score"], atol=1e-6)
    with pytest.raises(InputError, match=r"'n_jets', row 0 .*networks for 2, 3 only"):
        decorrelate(
            events.assign(n_jets=events["n_jets"].mask(events.index == 0, 4)), model=run / "models/mind"
        )


def test_mappings_and_arrays_of_records_are_tables(toy):
    table = toy(600)
    wanted, columns = decorrelate(table, **GIVEN).scores, {name: table[name].to_numpy() for name in table}
    further = {
        "Jet_pt": ak.unflatten(np.ones(1200), 2),
        "lead": ak.mask(table["shape"].values, table["jets"].values > 0),
    }
    for given in columns, table.to_records(), ak.zip(columns | further, depth_limit=1):
        np.testing.assert_array_equal(decorrelate(given, **GIVEN).scores, wanted)
    signal, background = ({name: side[name] for name in side} for side in sides(table))
    assert sorted(decorrelate(signal, background=[background], **APART).scores) == sorted(wanted)
    for name, message in ("Jet_pt", "not hold one number in each row"), ("lead", "is missing"):
        with pytest.raises(InputError, match=message):
            decorrelate(columns | further, **GIVEN | {"score": name})
    with pytest.raises(InputError, match="Give several in a list"):
        decorrelate(signal, background={"qcd": "qcd.root"}, **APART)


def test_one_table_in_other_units_is_refused_but_slices_are_not(toy):
    signal, background = sides(toy(1200))
    small = background[:30]
    mev = small.assign(mass=1000 * small["mass"])
    with pytest.raises(InputError, match=r"The background 2: 'mass' is typically .* other units"):
        decorrelate(signal, background=[background[30:], mev], **APART)
    with pytest.raises(InputError, match=r"The table: 'mass' is typically .* other units"):
        decorrelate(signal.assign(mass=1000 * signal["mass"]), background=background, **APART)
    with pytest.raises(InputError, match=r"The data: 'bdt' is typically .* other units"):
        decorrelate(
            signal, background=background, data=background.assign(bdt=1e4 * background["bdt"]), **APART
        )
    slices = [background, *(small.assign(mass=factor * small["mass"]) for factor in (30, 1000))]
    model = decorrelate(signal, background=slices[:1], **APART).model
    assert np.isfinite(decorrelate(signal, background=slices, **APART).scores).all()
    with pytest.raises(InputError, match=r"The table 2: 'mass' is typically .* other units"):
        decorrelate([background, mev], model=model)


def test_placeholders_in_data_weights_and_labels_are_told(toy):
    table = toy(1200).assign(w=10.0)
    signal, background = sides(table)
    odd = background.assign(bdt=background["bdt"].mask(background.index < 9, -999))
    told = decorrelate(signal, background=background, data=odd, **APART).results["warnings"]
    assert any(own.startswith("The data: 'bdt' holds -999") for own in told)
    table.loc[3, "w"], table.loc[:4, "label"] = -999, -99
    told = "\n".join(decorrelate(table, **GIVEN, signal=1, weight="w").results["warnings"])
    assert "'w' is -999 in 1 rows" in told and "'label' is -99 in 5 rows" in told


@pytest.mark.parametrize("identity", [["event"], ["run", "event"]])
def test_a_later_training_keeps_the_folds_of_the_table_s_own_numbers(toy, tmp_path, no_report, identity):
    table = toy(1200).assign(run=7, luminosityBlock=3, event=np.arange(1200))
    decorrelate(table, tmp_path, **GIVEN, identity=identity)
    run = Run.of(directory := RunDirectory(tmp_path), stage_config(directory, None))
    data = training_data(run, run.config.training)
    assert data.identity == RowIdentity(tuple(identity), False)
    assert sorted(data.keys) == sorted(data.identity.keys(table))
