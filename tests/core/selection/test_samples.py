"""Years, extensions, variations and lookalikes: datasets that hold the same physics."""

import json
import warnings

import numpy as np
import pytest

from tests.core.selection.toys import dataset, events, write
from vhbb_decorr import Analysis, AnalysisWarning, ConfigError, FileSummary, InputError
from vhbb_decorr.config.analysis_config import load_config
from vhbb_decorr.selection.fileset.declarations import declarations
from vhbb_decorr.selection.fileset.files import File
from vhbb_decorr.selection.fileset.loading import load_fileset
from vhbb_decorr.selection.fileset.survey import in_this_process, survey
from vhbb_processors import ZeroLepton


def fileset(**datasets):
    return {
        name: {"files": metadata.pop("files", [f"{name}.root"]), "metadata": metadata}
        for name, metadata in json.loads(json.dumps(datasets)).items()
    }


def declared(datasets, as_yields=False, **config):
    return declarations(load_fileset(fileset(**datasets)), load_config(config), as_yields)


def tt(**metadata):
    return {"process": "tt", "xsec": 2.0} | metadata


class Summaries:
    """A processor whose files are named for the sum of their weights."""

    def __init__(self, config, as_yields, stored):
        self.config, self.weights_are_yields, self.stored = load_config(config), as_yields, stored

    def inspect(self, path, tree, is_mc):
        if "bad" in path:
            raise OSError("it is damaged")
        added = float(path.rpartition("_")[2])
        stored = {"stored_sumw": self.stored(path), "sumw_in_events": True} if self.stored else {}
        return FileSummary("Events", 10, path.encode(), is_mc, added_sumw=added, **stored)


def planned(datasets, as_yields=False, stored=None, **config):
    processor = Summaries({"luminosity": 1} | config, as_yields, stored)
    plans = survey(load_fileset(fileset(**datasets)), processor, in_this_process).plans()
    return {p.name: pytest.approx(p.metadata["scale"]) for p in plans}, " ".join(
        sum((p.notes for p in plans), ())
    )


@pytest.fixture(scope="module")
def halves(tmp_path_factory):
    folder = tmp_path_factory.mktemp("halves")
    return [
        write(folder / "a.root", events(0, 150), [400]),
        write(folder / "b.root", events(150, 400), [600]),
    ]


def test_an_extension_is_more_files_of_its_sample(select, clean, halves):
    outcome = select({"VH": dataset(halves[0]), "VH_ext1": dataset(halves[1])})
    np.testing.assert_array_equal(
        outcome.table.sort_values("event").weight, clean.table.sort_values("event").weight
    )
    assert (outcome.selection.yields, outcome.notes) == (clean.selection.yields, "")


@pytest.mark.parametrize(
    ("base", "extension", "metadata"),
    [
        ("tt", "tt-ext", {}),
        ("tt_ext1", "tt_EXT2", {}),
        ("TT_2018", "TT_ext1_2018", {}),
        ("tt__nominal", "ttext1", {}),
        ("/TT/UL18_v16-v1/NANOAODSIM", "/TT/UL18_v16_ext1-v3/NANOAODSIM", {}),
        ("tt", "more", {"extends": "tt"}),
    ],
)
def test_the_names_of_extensions(base, extension, metadata):
    datasets = {base: tt(files=["a_100"], part="all"), extension: {"files": ["b_300"], "xsec": 2} | metadata}
    assert planned(datasets)[0] == {base: 5, extension: 5}
    assert {d.label for d in declared(datasets).fileset.datasets} == {"tt"}


def test_extensions_with_stated_sums():
    def scales(first, second):
        return planned({"tt": tt(files=["a_1"], sumw=first), "tt_ext1": tt(files=["b_1"], sumw=second)})

    assert scales(100, 300) == ({"tt": 5, "tt_ext1": 5}, "")
    found, notes = scales(400, 400)
    assert found == {"tt": 5, "tt_ext1": 5}
    assert "the sum over all of them" in notes


def test_each_year_has_its_luminosity(select, clean, halves):
    years = {f"VH_{year}": dataset(*halves, year=year) for year in (2017, "2018")}
    outcome = select(years, luminosity={2017: 40, "2018": "100"})
    by_year = outcome.table.groupby("dataset").weight.sum()
    np.testing.assert_allclose(by_year, clean.table.weight.sum() * np.array([40, 100]) / 140)
    assert outcome.selection.luminosity == 140
    assert planned({"tt": tt(files=["a_100"], year=[1, 2])}, luminosity={1: 1, 2: 3, 3: 9})[0] == {"tt": 80}


@pytest.mark.parametrize(
    ("datasets", "luminosity", "message"),
    [
        ({"a": tt(year=2017), "b": tt(year=2018)}, 100, r"luminosity: \{2017: \.\.\., 2018: \.\.\.\}"),
        ({"a": tt()}, {2017: 1}, "has no 'year'"),
        ({"a": tt(year="2016_preVFP")}, {"2016_PreVFP": 1}, "Did you mean '2016_PreVFP'"),
        ({"a": tt()}, {2017: -1}, "for 2017 it is -1"),
        ({"a": tt()}, {}, "each year once"),
        ({"a": tt(), "a_ext1": tt(xsec=3)}, 1, "2 pb, not 3"),
        ({"a": tt(extends="b"), "b": tt(extends="a")}, 1, "extends itself"),
        ({"a": tt(extends="nobody")}, 1, "no other simulated dataset"),
        ({"a": tt(variation="x")}, 1, "not clear what its variation 'x' replaces"),
        ({"a": tt(), "b": tt(xsec=5), "c": tt(xsec=3, variation="x")}, 1, "there are: a, b"),
        ({"a": tt(), "b": tt(variation="x"), "c": tt(variation="x")}, 1, "2 times its cross section"),
        ({"a": tt(), "b": tt(variation="x_up"), "c": tt(variation="XUp")}, 1, "look alike"),
        ({"a": tt(), "b": tt(variaton="x")}, 1, "Did you mean 'variation'"),
        ({"a": {"isMC": False, "variation": "x"}}, 1, "collision data cannot be"),
    ],
)
def test_what_cannot_be_normalised_is_refused(datasets, luminosity, message):
    with pytest.raises(ConfigError, match=message):
        declared(datasets, luminosity=luminosity)


@pytest.mark.parametrize(
    ("datasets", "luminosity", "note"),
    [
        ({"tt_powheg": tt(), "tt_herwig": tt()}, 1, "look like the same sample"),
        ({"tt_2017": {"xsec": 2}, "tt_2018": {"xsec": 2.1}}, 1, "look like the same sample"),
        ({"DY_M-50": tt(), "DY_M-50_HT-100to200": tt(xsec=1)}, 1, "inclusive sample and its slices"),
        ({"W_incl": tt(), "W_1J": tt(xsec=1)}, 1, "inclusive sample and its slices"),
        ({"a": tt(year=1), "b": tt(year=2, xsec=3)}, 1, "several years"),
        ({"a": tt(year=1), "b": tt(year=2, process="W")}, {1: 1, 2: 1}, "'W' has no dataset for 1"),
        ({"a": tt(year=1), "d": {"isMC": False, "year": 2}}, {1: 1, 2: 1}, "collision data are of 2"),
        ({"TT": tt(), "TT_hdampUP": tt(process="TT_hdampUP")}, 1, "a sample and its variations"),
        ({"tt_powheg": {"xsec": 2}, "tt_herwig": {"xsec": 2}}, 1, "look like the same sample"),
        ({"ggH_M120": tt(), "ggH_M125": tt(xsec=1)}, 1, "at several masses"),
        ({"X_400": tt(signal=True), "X_1000": tt(signal=True, xsec=1)}, 1, "at several masses"),
        ({"W": tt(), "W_HT200to400": tt(xsec=1, part="HT200")}, 1, "inclusive sample and its slices"),
        ({"a": tt()}, 59830, "in pb⁻¹, write 59.83"),
        ({"a": tt()}, 140_000, "in pb⁻¹, write 140"),
        ({"a": tt()}, 3000, None),
        ({"Z_M_50_120": tt(), "Z_M_120_200": tt(xsec=1)}, 1, None),
        ({"DY_HT-100to200": tt(), "DY_HT-200toInf": tt()}, 1, None),
        ({"DY_M-10to50": tt(), "DY_M-50": tt(xsec=1)}, 1, None),
        ({"ST_tW_top": tt(), "ST_tW_antitop": tt()}, 1, None),
        ({"Zee": tt(), "Zmumu": tt(), "Ztautau": tt()}, 1, None),
        ({"one": tt(part=1), "other": tt(part=2)}, 1, None),
        ({"tt_semileptonic": tt(), "tt_hadronic": tt(xsec=2.1)}, 1, None),
        ({"tt_17": tt(year=2017), "tt_18": tt(year=2018)}, {2017: 1, 2018: 2}, None),
    ],
)
def test_doubts_are_told_and_different_samples_left_in_peace(datasets, luminosity, note):
    notes = " ".join(declared(datasets, luminosity=luminosity).notes)
    assert note in notes if note else notes == ""


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["scaledown", "scaleup"], {"scale_up": "scaleup", "scale_down": "scaledown"}),
        (["JER__1down", "JER__1up"], {"JER_up": "JER__1up", "JER_down": "JER__1down"}),
        (["hdampUP", "ME_var"], {"hdamp_up": "hdampUP", "ME_var_up": "ME_var"}),
        (
            ["pileup", "jes_down", "171.5"],
            {"pileup_up": "pileup", "jes_down_up": "jes_down", "variation_171_5_up": "171.5"},
        ),
    ],
)
def test_variations_are_paired(words, expected):
    tables = declared({"tt": tt(variation="Nominal")} | {w: tt(variation=w) for w in words}).varied.tables
    assert tables == {table: {word: ("tt",)} for table, word in expected.items()}


def test_a_variation_replaces_its_own_slice_and_that_slices_extension():
    datasets = {"low": tt(), "low_ext1": tt(), "high": tt(xsec=1), "low_PS": {"variation": "PS"}}
    found = declared(datasets)
    assert found.varied.tables == {"PS_up": {"low_PS": ("low", "low_ext1")}}
    assert "no dataset for high" in found.notes[0]
    whole = declared({"low": tt(), "high": tt(xsec=1), "herwig": tt(xsec=3, variation="PS")})
    assert whole.varied.tables == {"PS_up": {"herwig": ("low", "high")}}
    with pytest.raises(ConfigError, match="count twice"):
        declared(datasets, systematics=[{"type": "normalisation", "name": "PS", "up": 0.1}])


@pytest.mark.parametrize("numbers", [{}, {"event": None}, {"event": np.arange(400) % 250}])
def test_a_variation_is_a_table_of_its_own_with_the_same_numbers(select, clean, halves, tmp_path, numbers):
    branches = events(luminosityBlock=None, **numbers)
    files = {
        "VH__nominal": dataset(write(tmp_path / "a.root", branches, [1000]), variation="nominal"),
        "VH__scaleup": dataset(write(tmp_path / "b.root", branches, [500]), variation="scaleup"),
        "VH__scaledown": dataset(write(tmp_path / "c.root", branches, [2000]), variation="scaledown"),
        "tt": dataset(*halves, process="tt"),
    }
    outcome = select(
        files, input={"chunksize": 150}, systematics=[{"type": "jet_scale", "name": "j", "size": 0.1}]
    )
    assert outcome.selection.yields == dict.fromkeys(["VH", "tt"], clean.selection.yields["VH"])
    assert set(outcome.table.dataset) == set(outcome.variations["j_up"].dataset) == {"VH__nominal", "tt"}
    (systematic,) = outcome.selection.systematics
    assert (systematic.name, systematic.processes, systematic.directions) == (
        "scale",
        ("VH",),
        ("up", "down"),
    )
    for way, factor in {"up": 2, "down": 0.5}.items():
        varied = outcome.variations[f"scale_{way}"]
        assert varied[["event", "mbb"]].equals(outcome.table[["event", "mbb"]])
        np.testing.assert_allclose(
            varied.weight, outcome.table.weight * np.where(varied.process == "VH", factor, 1)
        )


def test_a_runner_of_ones_own_gets_no_variation_dataset(halves):
    with pytest.warns(AnalysisWarning, match="variation datasets b are left out"):
        prepared = ZeroLepton().prepare({"a": dataset(halves[0]), "b": dataset(halves[1], variation="x")})
    assert list(prepared) == ["a"]


def test_a_sum_in_every_event_counts_once():
    two = {"tt": tt(files=["a_10", "b_30"])}
    assert planned(two, stored=lambda path: 1000)[0] == {"tt": 2}
    assert planned(two, stored=lambda path: 1000, input={"max_files": 1})[0] == {"tt": 8}
    scales, notes = planned(two, stored=lambda path: 100 if "a_10" in path else 300)
    assert (scales, "these were added" in notes) == ({"tt": 5}, True)
    with pytest.raises(InputError, match="several samples"):
        planned({"tt": tt(files=["a_10", "b_10", "c_30"])}, stored=lambda path: float(path[-2:]))


def test_weights_that_are_yields():
    names = ["sig", "metadata", "data", "Data_B", "data15"]
    found = declared({name: {} for name in names} | {"x": {"process": "ZZ"}}, as_yields=True)
    assert [d.label for d in found.fileset.datasets] == ["sig", "metadata", "data", "data", "data", "ZZ"]
    assert found.notes == ()
    two = {"sig": {"files": ["a_10", "b_30"]}}
    assert planned(two, True) == ({"sig": 1}, "")
    scales, notes = planned(two, True, input={"max_files": 1})
    assert (scales, "25.0% of its weights" in notes) == ({"sig": 4}, True)
    assert "TOO LOW" in planned({"sig": {"files": ["a_10", "bad"]}}, True, input={"skip_bad_files": True})[1]
    notes = declared({"a": {}, "b": tt()}, as_yields=True).notes
    assert ["taken as yields" in notes[0], "140 fb" in notes[1]] == [True, True]


@pytest.mark.parametrize(
    ("name", "metadata", "message"),
    [
        ("Run2012B_DoubleMu", {}, "named like collision data"),
        ("data_fake", {}, "named like collision data"),
        ("data_driven", {}, "named like collision data"),
        ("a", {"cross_section": 2}, "Did you mean 'xsec'"),
        ("a", {"isData": True}, "Did you mean 'isMC'"),
        ("a", {"sumw": 2}, "remove sumw"),
    ],
)
def test_what_would_pass_for_yields_by_mistake(name, metadata, message):
    with pytest.raises(ConfigError, match=message):
        declared({name: metadata}, as_yields=True)


def test_coffeas_own_classes_and_numbered_files(tmp_path):
    from coffea.dataset_tools import DataGroupSpec

    path = str(tmp_path / "a.root")
    spec = DataGroupSpec({"tt": {"files": {path: "Events"}, "metadata": tt()}})
    for form in (spec, dict(spec.items()), spec.model_dump(), json.loads(spec.model_dump_json())):
        (found,) = load_fileset(form).datasets
        assert (found.files, found.xsec) == ((File(path, "Events"),), 2)
    assert load_fileset({"a": [f"{path}.1:tree"]}).datasets[0].files == (File(f"{path}.1", "tree"),)


@pytest.mark.parametrize("text", ["", "# luminosity: 3\n"])
def test_an_empty_config_is_told(tmp_path, text):
    (tmp_path / "config.yml").write_text(text)
    with pytest.warns(AnalysisWarning, match="is empty.*140 fb"):
        load_config(tmp_path / "config.yml")


def test_variations_and_years_reach_the_fit(client, halves, tmp_path):
    other = write(tmp_path / "c.root", events(400, 2000), [1000])
    nominal = {"VH": dataset(*halves, xsec=0.01, year=1), "tt": dataset(other, process="tt", year=1)}
    varied = {"tt_PS": dataset(other, process="tt", xsec=2.2, year=1, variation="PS")}
    config = {"luminosity": {1: 10}, "fit": {"cuts": {"all": "inclusive"}, "baseline": None}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AnalysisWarning)  # on the size of the sample
        counts = Analysis(tmp_path / "out", config, scheduler=client).select(nominal | varied)
        assert Analysis(tmp_path / "out").fit()["luminosity"] == 10
    workspace = json.loads((tmp_path / "out/fits/all/workspace_systematics.json").read_text())
    samples = [sample for channel in workspace["channels"] for sample in channel["samples"]]
    for sample in samples:
        sizes = [m["data"] for m in sample["modifiers"] if (m["name"], m["type"]) == ("PS", "normsys")]
        assert sizes == ([pytest.approx({"hi": 1.1, "lo": 0.9})] if sample["name"] == "tt" else [])
    fitted = sum(sum(sample["data"]) for sample in samples if sample["name"] == "tt")
    assert fitted == pytest.approx(sum(counts["yields"]["tt"].values()))


def test_one_correction_for_several_years_is_told_of():
    pileup = {"name": "pu", "type": "correction", "file": "pu.json", "correction": "2018"}
    datasets = {"a": tt(year=1), "b": tt(year=2)}
    (note,) = declared(datasets, luminosity={1: 1, 2: 1}, systematics=[pileup]).notes
    assert "'pu' is applied to all of 1, 2" in note
