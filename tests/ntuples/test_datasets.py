"""What a user writes of a dataset is applied or named."""

import json
import warnings

import numpy as np
import pytest

from tests.core.selection.toys import dataset, events, select  # noqa: F401
from tests.core.selection.toys import write as write_nanoaod
from tests.ntuples.flat_files import rows, write
from vhbb_decorr import AnalysisWarning, ConfigError, InputError
from vhbb_decorr.selection.store.event_store import Parts
from vhbb_processors import TableProcessor

INPUT = {"weight": "w", "event": "evt"}
SCALE = {"name": "scale", "type": "branches", "up": {"x": "x + 0.5"}}


def entry(path, **metadata):
    return {"files": [path], "metadata": metadata}


def test_one_sample_is_split_and_stitched_also_in_its_variations(analysis, tmp_path):
    branches = rows()
    path, (w, x, y) = write(tmp_path / "a.root", branches), (branches[name] for name in "wxy")
    files = {
        "high": entry(path, process="high", xsec=2, filter="shifted > 1", weight="1 + y * y"),
        "low": entry(path, process="low", xsec=2, filter="x <= 0"),
        "other": entry(write(tmp_path / "b.root", rows(seed=1)), process="other", xsec=1),
    }
    inputs = INPUT | {"columns": {"shifted": "x + 1"}, "datasets": {"low": {"weight": 0.5}}}
    systematics = [SCALE, {"name": "w", "type": "replacement_weight", "up": "1.1 * w"}]
    made = analysis({"processor": "table", "luminosity": 1, "input": inputs, "systematics": systematics})
    with pytest.warns(AnalysisWarning, match="no Runs tree") as caught:
        cutflow = made.select(files)["cutflow"]
    assert all("no Runs tree" in str(warning.message) for warning in caught)
    assert [steps["dataset_filter"] for steps in cutflow.values()] == [(x > 0).sum(), (x <= 0).sum(), 300]
    for table, cut in (None, 0), ("scale_up", -0.5):
        sums = Parts.of(made.directory).read(table).groupby("process")["weight"].sum() * w.sum() / 2000
        expected = [(w * (1 + y * y))[x > cut].sum(), w[x <= cut].sum() / 2]
        np.testing.assert_allclose(sums[["high", "low"]], expected, rtol=1e-6)
    np.testing.assert_allclose(made.events()["weight_w_up"], 1.1 * made.events()["weight"])


def test_a_filter_and_a_weight_of_nanoaod(select, tmp_path):  # noqa: F811
    path = write_nanoaod(tmp_path / "a.root", events(), [1000])
    whole = select(dataset(path))
    part = select(dataset(path, filter="(mbb > 80) & (event % 2 == 0)", weight="MET_pt / 100"))
    kept = whole.table.query("mbb > 80 and event % 2 == 0")
    assert part.cutflow == whole.cutflow | {"dataset_filter": len(kept)} and len(kept) > 5
    np.testing.assert_allclose(part.table.weight, kept.weight * kept.met / 100, rtol=1e-6)
    with pytest.raises(InputError, match=r"Dataset 'toy', filter 'truth > 0'.*no branch 'truth'"):
        select(dataset(path, filter="truth > 0"))


@pytest.mark.parametrize("variations", ["whole", "differences"])
def test_a_background_of_data_minus_simulation(analysis, tmp_path, variations):
    data, top = rows(600, 1, w=None), rows(seed=2)
    streams = [{name: values[part] for name, values in data.items()} for part in np.s_[:400, 300:]]
    collisions = [write(tmp_path / f"data{n}.root", stream) for n, stream in enumerate(streams)]
    simulated = write(tmp_path / "top.root", top)
    control = {"process": "QCD", "isMC": False, "filter": "y < 0"}
    files = {
        "data": {"files": collisions, "metadata": {"isMC": False, "filter": "y >= 0"}},
        "top": entry(simulated, process="top", filter="y >= 0"),
        "fakes": {"files": collisions, "metadata": control | {"weight": "mass / 100"}},
        "fakes_top": entry(simulated, process="QCD", filter="y < 0", weight="-mass / 100"),
        "fakes_ffUp": {"files": collisions, "metadata": control | {"weight": 2, "variation": "ffUp"}},
    }
    inputs = INPUT | {"distinct": ["event"], "variations": variations}
    made = analysis({"processor": "table", "input": inputs, "systematics": [SCALE]})
    with pytest.warns(AnalysisWarning, match="were removed|leaves as is") as caught:
        yields = made.select(files)["yields"]
    assert len(caught) == 2
    fakes, subtracted = data["mass"][data["y"] < 0] / 100, (top["w"] * top["mass"])[top["y"] < 0].sum() / 100
    assert yields["QCD"]["all"] == pytest.approx(fakes.sum() - subtracted, rel=1e-5)
    assert yields["data"]["all"] == (data["y"] >= 0).sum()
    for table, total in (None, fakes.sum()), ("scale_up", fakes.sum()), ("ff_up", 2 * len(fakes)):
        found = Parts.of(made.directory).read(table).query("process == 'QCD'")
        assert found["weight"].sum() == pytest.approx(total - subtracted, rel=1e-5)


def test_observed_data_never_become_a_background_unsaid(table, tmp_path):
    path = write(tmp_path / "a.root", rows(w=None))
    observed = entry(path, isMC=False)
    with pytest.warns(AnalysisWarning, match="'data' are also in 'fakes'|'fakes' are also in 'data'"):
        table({"data": observed, "fakes": entry(path, isMC=False, process="QCD", weight=1)})
    for metadata in {"sample": "DATA_SingleMuon", "weight": 1}, {"process": "QCD", "filter": "x > 0"}:
        with pytest.warns(AnalysisWarning, match="is not used. These are observed data"):
            assert set(table({"a": entry(path, isMC=False, **metadata)}).nominal["process"]) == {"data"}
    with pytest.raises(ConfigError, match="observed data weigh 1"):
        table({"a": entry(path, isMC=False, process="data_obs", weight="x")})


def test_every_other_key_is_named_unless_it_describes(tmp_path):
    path = write(tmp_path / "a.root", rows())
    metadata = {"isMC": True, "cut": "x > 0", "prescale": 2, "colour": "red", "das_names": "/a", "nevents": 3}
    files = {"a": {"files": {path: {"object_path": "nominal", "entry_stop": 5}}, "metadata": metadata}}
    with pytest.warns(AnalysisWarning) as caught:
        TableProcessor({"input": INPUT | {"datasets": {"a": {"era": "B"}}}}).prepare(files)
    said = "\n".join(str(warning.message) for warning in caught)
    assert len(caught) == 5 and "'cut' is not used. Give a cut as 'filter'" in said
    assert all(f"'{key}' is not used" in said for key in ("prescale", "colour", "era", "entry_stop"))
    with pytest.raises(ConfigError, match="mean the same, and differ"):
        TableProcessor().prepare({"a": entry(path, isMC=True, is_mc="false")})


def test_a_processor_that_would_ignore_a_filter_refuses_it(tmp_path):
    class Foreign(TableProcessor):
        applies_dataset_formulas = False

    with pytest.raises(ConfigError, match="Foreign does not apply a dataset's 'filter'"):
        Foreign().prepare({"a": entry(write(tmp_path / "a.root", rows()), filter="x > 0")})


@pytest.mark.parametrize(
    ("case", "named"), [("subset", "Most"), ("tails", "Some"), ("numbers", None), ("coarse", None)]
)
def test_datasets_that_share_events_are_named(table, tmp_path, case, named):
    large, small = rows(30_000), rows(2000, 1, evt=np.arange(2000))
    if case == "subset":  # in another type, and with other numbers and weights
        small |= {name: large[name][::15].astype(float) for name in ("mass", "x", "y")}
    for name in ("mass", "x", "y"):
        if case == "tails":
            small[name][-100:] = large[name][-100:]
        if case == "coarse":
            large[name], small[name] = large[name].round(1), small[name].round(1)
    files = {
        n: entry(write(tmp_path / f"{n}.root", b), isMC=True) for n, b in (("large", large), ("small", small))
    }
    with warnings.catch_warnings(record=True, action="always", category=AnalysisWarning) as caught:
        table(files, input=INPUT | {"chunksize": 8000})
    expected = [f"{named} selected events of the dataset 'small' are also in 'large'"] if named else []
    assert [str(warning.message).partition(".")[0] for warning in caught] == expected


def test_the_manifest_does_not_count_observed_data(analysis, tmp_path):
    files = {"sig": [write(tmp_path / "s.root", rows())], "data": [write(tmp_path / "d.root", rows(123, 1))]}
    made = analysis({"processor": "table", "input": INPUT})
    made.select(files)
    origins = json.loads((made.directory / "selection.json").read_text())["origins"]
    assert [origin.get("entries") for origin in origins] == [300, None]
    assert [origin["entries"] for origin in Parts.of(made.directory).origins] == [300, 123]


@pytest.mark.parametrize("up", ["_Up", "nominal_Up"])
def test_a_varied_tree_is_found_by_its_suffix_or_in_its_folder(analysis, tmp_path, up):
    nominal = rows()
    varied = {name: values[::-2] for name, values in nominal.items()}
    path = write(tmp_path / "a.root", rows(3), **{"tag/nominal": nominal, "tag/nominal_Up": varied})
    systematics = [{"name": "s", "type": "tree", "up": up}]
    made = analysis(
        {
            "processor": "table",
            "input": INPUT | {"filter": "x > 0", "chunksize": 70},
            "systematics": systematics,
        }
    )
    made.select({"sig": [f"{path}:tag/nominal"]})
    parts = Parts.of(made.directory)
    found = parts.read("s_up", located=True)
    assert len(found) == (varied["x"] > 0).sum()
    np.testing.assert_array_equal(varied["evt"][found["(entry)"]], found["event"])
    assert parts.origins[0]["varied"] == {"s_up": {"tree": "tag/nominal_Up", "entries": 150}}
