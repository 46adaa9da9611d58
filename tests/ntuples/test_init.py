"""A first fileset and config from a user's files."""

import shutil

import numpy as np
import pytest
import uproot

from tests.ntuples.flat_files import rows, write
from tests.runs import cli, undertrained
from vhbb_decorr import AnalysisWarning, ConfigError, init, load_config
from vhbb_decorr.api.dataset_guesses import direction
from vhbb_decorr.foundation.documents import read_document
from vhbb_decorr.selection.store.event_store import read_events
from vhbb_processors import TableProcessor

pytestmark = undertrained


def ntuple(path, seed, size=1500, simulated=True, **trees):
    own = rows(size, seed, signal="sig" in str(path.relative_to(path.parents[1])))
    branches = {"EventNumber": own["evt"], "m_jj": own["mass"] * 1000, "x": own["x"], "y": own["y"]}
    branches |= {"mT": np.random.default_rng(seed).exponential(4e4, size), "met": own["x"] ** 2}
    truth = {
        "totalWeight": own["w"],
        "weight_pu_up": own["w"],
        "truth_pt": own["y"] * 2,
        "only_mc": own["x"] * 2,
    }
    return write(path, branches | (truth if simulated else {}), **dict.fromkeys(trees, branches))


def kinds(folder):
    return {
        name: (own["metadata"].get("process") or own["metadata"].get("variation", "data"), len(own["files"]))
        for name, own in read_document(folder / "fileset.yml").items()
    }


def test_a_signal_and_data_alone_get_a_smooth_background(tmp_path):
    (tmp_path / "in").mkdir()
    files = ntuple(tmp_path / "in/sig.root", 0), ntuple(tmp_path / "in/data.root", 1, simulated=False)
    said = cli("init", tmp_path / "start", *files).output
    config = load_config(tmp_path / "start/config.yml")
    assert (config.fit.background, config.mass) == ("smooth", "m_jj") and "no simulated background" in said
    with pytest.raises(ConfigError, match="Add its files or collision data"):
        init(tmp_path / "other", files[:1])


def test_what_it_writes_for_ntuples_runs_blinded(analysis, tmp_path):
    names = ["sig", "bkg1", "bkg2", "data"]
    files = [
        ntuple(tmp_path / f"a b/{name}.root", seed, simulated=name != "data")
        for seed, name in enumerate(names)
    ]
    said = cli("init", tmp_path / "mine", *files).output
    assert "The weight is totalWeight" in said and "The protected mass is m_jj" in said
    assert kinds(tmp_path / "mine") == {"sig": ("signal", 1), "data": ("data", 1)} | {
        n: (n, 1) for n in names[1:3]
    }
    config = load_config(tmp_path / "mine/config.yml")
    assert (config.input.event, config.fit.blind) == ("EventNumber", None)
    assert set(config.training.inputs) == {"m_jj", "mT", "met", "x", "y"}
    assert 40e3 <= config.fit.binning[0] < 80e3 and 170e3 < config.fit.binning[-1] <= 210e3
    entries = analysis(config).run(
        tmp_path / "mine/fileset.yml", steps=30, tuned=False, method="plain", report=False
    )["analyses"]
    assert entries["plain"]["blinded"] and entries["inclusive"]["asimov_significance"] > 0.5


def test_folders_parts_trees_and_options(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(
        ["sig/a1f.root", "sig/b2e.root", "mc/tt_1.root", "mc/tt_2.root", "mc/z_500.root"]
    ):
        ntuple(tmp_path / "in" / name, seed, 200, JES=True)
    ntuple(tmp_path / "else/Muon.root", 9, 200, simulated=False, JES=True)
    init("a", ["in", "else/*.root"], mass="mT")
    expected = {"sig": ("signal", 2), "tt": ("tt", 2), "z_500": ("z_500", 1), "Muon": ("data", 1)}
    assert kinds(tmp_path / "a") == expected and load_config("a/config.yml").mass == "mT"
    assert read_document("a/fileset.yml")["Muon"]["files"] == {"../else/Muon.root": "nominal"}
    assert (
        cli(
            "init", "b", "in/mc/tt_1.root", "--signal", "in/mc/z_500.root", "--data", "in/sig", "--mass", "mT"
        ).exit_code
        == 0
    )
    assert kinds(tmp_path / "b") == {"tt": ("tt", 1), "z_500": ("signal", 1), "sig": ("data", 2)}
    for options, message in (
        ({}, "--signal one of: tt, z_500"),
        ({"signal": "tt", "mass": "mjj"}, "mean 'm_jj'"),
    ):
        with pytest.raises(ConfigError, match=message):
            init("c", "in/mc", **options)
    assert not (tmp_path / "c").exists()


def test_nanoaod_gets_the_default_processor_and_marked_cross_sections(analysis, reference, tmp_path):
    files = [shutil.copy(reference / f"{name}_1.root", tmp_path) for name in ("WH", "WZ")]
    config, fileset = init(tmp_path / "mine", files)
    assert load_config(config).processor == "vh0l" and "PLACEHOLDER" in config.read_text(encoding="utf-8")
    made = analysis(config)
    assert set(made.select(fileset)["yields"]) == {"signal", "WZ"}
    assert sum("placeholder" in text for text in made.results()["warnings"]) == 2


def test_overlapping_streams_are_noticed(analysis, real_file, tmp_path):
    config, fileset = init(tmp_path / "mine", real_file("cms_h4l"))
    made = analysis(config)
    made.select(fileset)
    yields = made.events().groupby("process")["weight"].sum()
    assert load_config(config).mass == "Higgs_mass" and yields["data"] == 90
    assert yields["signal"] == pytest.approx(2.916, abs=5e-4)


def test_unweighted_rows_are_hidden_as_data_unless_they_are_named_as_simulation(tmp_path):
    files = [
        write(
            tmp_path / f"{name}.root",
            rows(seed=seed, signal=not seed, **({"w": np.ones(300)} if seed > 2 else {})),
        )
        for seed, name in enumerate(["new", "signal", "top", "bkg", "periodB"])
    ]
    init(tmp_path / "mine", files, signal="new")
    found = {name: process for name, (process, _) in kinds(tmp_path / "mine").items()}
    assert found == {"new": "signal", "signal": "other_signal", "top": "top", "bkg": "bkg", "periodB": "data"}


@pytest.mark.parametrize(
    "layout", ["{name}/{way}/a.parquet", "{way}/{name}.root", "{way}/{name}/a.root", "{name}_{way}.root.1"]
)
def test_variations_in_other_files_are_not_added_to_the_yield(analysis, tmp_path, layout):
    ways = {"nominal": ("sig", "tt", "wj"), "JESUp": ("tt", "wj"), "JESDown": ("tt", "wj")}
    files = [(way, name) for way in ways for name in ways[way]]
    for seed, (way, name) in enumerate(files):
        path = tmp_path / "in" / layout.format(name=name, way=way)
        write(path, rows(seed=seed, signal=not seed), "parquet" if "parquet" in layout else "ttree")
    config, fileset = init(tmp_path / "mine", tmp_path / "in")
    made = analysis(config)
    yields = {name: own["all"] for name, own in made.select(fileset)["yields"].items()}
    assert yields == pytest.approx({"signal": 20, "tt": 400, "wj": 400}, rel=0.06)
    assert set(read_events(made.directory).variations) == {"JES_up", "JES_down"}


def test_what_batch_jobs_leave_behind(tmp_path):
    names = ["sig/0000/t_1.root", "sig/0000/failed/t_2.root", "user.tt.root/user.1._000001.root.1"]
    names += ["wj_1.root", "wj_2.root", "wj_4.root", "wj_ext1.root", "datadriven.root", "MET_2018.root"]
    for seed, name in enumerate(names):
        own = rows(seed=seed, signal=seed < 2, gaps=np.where(np.arange(300) % 3, rows()["x"], np.nan))
        weights = dict.fromkeys(["weight_mc_NOSYS", "weight_mc_MUR2"], own.pop("w"))
        write(tmp_path / "in" / name, own | weights)
    config, fileset = init(tmp_path / "mine", tmp_path / "in")
    assert kinds(tmp_path / "mine") == {
        "sig": ("signal", 1),
        "user.tt.root": ("user.tt.root", 1),
        "wj": ("wj", 3),
        "wj_ext1": ("wj", 1),
        "datadriven": ("datadriven", 1),
        "MET_2018": ("data", 1),
    }
    config = load_config(config)
    assert config.input.weight == "weight_mc_NOSYS" and "gaps" in config.training.inputs
    with pytest.warns(AnalysisWarning) as caught:
        TableProcessor(config).prepare(fileset)
    assert any("a sample and its extension" in str(warning.message) for warning in caught)


def test_one_file_with_a_tree_for_each_sample(tmp_path):
    trees = {"sig_NoSys": rows(signal=True), "tt_NoSys": rows(seed=1), "tt_JER__1up": rows(seed=1)}
    init(tmp_path / "mine", write(tmp_path / "all.root", {"sums": [1.0]}, **trees))
    assert kinds(tmp_path / "mine") == {"sig": ("signal", 1), "tt": ("tt", 1), "tt_JER__1up": ("JER__1up", 1)}


def said(config):
    return " ".join(config.read_text(encoding="utf-8").partition("\n\n")[0].replace("#", "").split())


def toys(folder, *names, **changes):
    """The first is the signal."""
    return [
        write(folder / f"{name}.root", rows(seed=seed, signal=not seed, **changes))
        for seed, name in enumerate(names)
    ]


def test_varied_trees_weights_and_branches_become_systematics(analysis, tmp_path):
    files = []
    for seed, name in enumerate(["sig", "tt"]):
        nominal = rows(seed=seed, signal=not seed, puWeight=np.full(300, 0.5))
        w, mass = nominal["w"], nominal["mass"]
        more = {
            "w_btag_UP": 1.1 * w,
            "w_btag_DOWN": 0.9 * w,
            "lepSFUp": np.full(300, 1.2),
            "w_odd_up": 1e4 * w,
        }
        more |= {
            "puWeightUp": np.full(300, 0.65),
            "mass_JERUp": mass + 1,
            "mass_JERDown": mass - 1,
            "z": mass**2 % 7,
        }
        more |= {f"weight_pdf{index}": w for index in range(20)} | ({"w_isr_up": 1.4 * w} if seed else {})
        trees = {
            f"JES__1{way}": nominal | {"mass": mass * scale} for way, scale in (("up", 1.1), ("down", 0.9))
        }
        trees |= {"truth": {"m": mass}, "Thin_up": {"x": mass}}
        files.append(write(tmp_path / f"{name}.root", nominal | more, **trees))
    config, fileset = init(tmp_path / "mine", files)
    assert "Trees that are not used: Thin_up, truth." in said(config)
    assert "Weights that are not used: puWeight, w_odd_up, weight_pdf0 to weight_pdf19 (20)." in said(config)
    assert "z is not in every varied tree" in said(config)
    made = analysis(config)
    made.select(fileset)
    stored = read_events(made.directory)
    nominal = stored.nominal
    assert set(stored.variations) == {"JES_up", "JES_down", "JER_up", "JER_down"}
    assert stored.variations["JES_up"]["mass"].sum() == pytest.approx(1.1 * nominal["mass"].sum())
    background = nominal[nominal["process"] == "tt"]
    ratios = {
        name: (background[name] / background["weight"]).mean() for name in nominal if name.endswith("_up")
    }
    expected = {
        "weight_btag_up": 1.1,
        "weight_lepSF_up": 1.2,
        "weight_puWeight_up": 1.3,
        "weight_isr_up": 1.4,
    }
    assert ratios == pytest.approx(expected)


def test_varied_trees_that_are_named_after_each_sample_need_an_event_number(tmp_path):
    for seed, name in enumerate(["ggH", "qcd"]):
        nominal = rows(seed=seed, signal=not seed, evt=None, serial=np.arange(300) * 7)
        with uproot.recreate(tmp_path / f"{name}.root") as file:
            for suffix in "", "_scaleUp01Sigma", "_scaleDown01Sigma":
                file.mktree(f"{name}_Tag0{suffix}", nominal)
            file["SumWeights"] = np.histogram([0.5], 1)
    config, _ = init(tmp_path / "a", tmp_path / "*.root")
    assert not load_config(config).systematics and "--event names one, such as serial" in said(config)
    assert "not used: ggH_Tag0_scaleDown01Sigma, ggH_Tag0_scaleUp01Sigma, qcd" in said(config)
    assert "The files hold: SumWeights" in said(config)
    (scale,) = load_config(init(tmp_path / "b", tmp_path / "*.root", event="serial")[0]).systematics
    assert (scale.name, scale.up, scale.down) == ("scale", "{}_scaleUp01Sigma", "{}_scaleDown01Sigma")


@pytest.mark.parametrize(
    "name", ["JET_JES__1up", "JESUp", "puWeightDown", "w_UP", "JESup", "JES_dn/tree", "bSFUp"]
)
def test_a_direction_is_found(name):
    assert direction(name) and not any(
        map(direction, ["pileup", "weight_pileUp", "group", "Ntup", "markdown"])
    )


@pytest.mark.parametrize(
    ("names", "signals"),
    [
        ("GluGluToHToTauTauSkim VBF_HToTauTauSkim", "GluGluToHToTauTauSkim VBF_HToTauTauSkim"),
        ("WminusH_M125 ggZH_M125 QCD_HT500 TTToHadronic", "WminusH_M125 ggZH_M125"),
        ("sig_2017 sig_2018 ttH", "sig_2017 sig_2018"),
        ("ggH VBF", None),
        ("GluGluToHH ttH", None),
        ("ZH_HToBB GluGluHToWW", None),
        ("sig_500 sig_1000", None),
    ],
)
def test_the_signal_is_all_that_is_named_so_or_init_asks(tmp_path, names, signals):
    files = toys(tmp_path, *names.split(), "DY")
    if signals is None:
        with pytest.raises(ConfigError, match=f"the signal: {names.replace(' ', ', ')}. .*--signal"):
            init(tmp_path / "mine", files)
    else:
        init(tmp_path / "mine", files, mass="mass")
        assert [
            name for name, kind in kinds(tmp_path / "mine").items() if kind[0] == "signal"
        ] == signals.split()


@pytest.mark.parametrize("name", ["EVENT_NUMBER", "__event__", "fEventID", "EventInfo_eventNumber", "evtNo"])
def test_the_event_number_and_a_lone_scale_factor_are_found(tmp_path, name):
    files = toys(
        tmp_path, "sig", "bkg", evt=None, w=None, mc_sf=np.linspace(0.5, 1, 300), **{name: np.arange(300)}
    )
    config = load_config(init(tmp_path / "mine", files)[0])
    assert (config.input.event, config.input.weight, config.training.inputs) == (
        name,
        "mc_sf",
        ("mass", "x", "y"),
    )


def test_weak_evidence_lists_the_candidates_and_the_flag(tmp_path):
    ones, flat = np.ones(300), np.linspace(50, 200, 300)
    for changes, message in (
        ({"w": None, "puWeight": ones, "btagWeight": ones}, r"weight: btagWeight, puWeight\. Give --weight"),
        ({"mass": None, "m_a": flat, "m_b": flat}, "Give --mass one of: m_a, m_b"),
    ):
        with pytest.raises(ConfigError, match=message):
            init(tmp_path / "mine", toys(tmp_path, "sig", "bkg", **changes))
    with pytest.raises(ConfigError, match="All files are collision data: data_A, data_B"):
        init(tmp_path / "mine", toys(tmp_path, "data_A", "data_B"))
    with uproot.recreate(tmp_path / "bkg.root") as file:
        file.mktree("ee", rows())
        file.mktree("mumu", rows())
    with pytest.raises(ConfigError, match=r"trees ee, mumu\. Give one with --tree"):
        init(tmp_path / "mine", [tmp_path / "sig.root", tmp_path / "bkg.root"])


@pytest.mark.parametrize("tree", [None, "O2cand", "DF_*/O2cand"])
def test_alices_folders_are_one_table(analysis, tmp_path, tree):
    for seed, name in enumerate(["sig", "bkg"]):
        with uproot.recreate(tmp_path / f"{name}.root") as file:
            for frame in range(3):
                table = rows(100, 3 * seed + frame, not seed)
                file.mktree(f"DF_{seed}{frame}/O2cand", {"fM": table["mass"], "fPt": table["x"]})
    config, fileset = init(tmp_path / "mine", tmp_path / "*.root", tree=tree)
    assert analysis(config).select(fileset)["cutflow"]["sig"]["all"] == 300


def test_delphes_is_said_to_be_tagged_by_truth_and_takes_a_formula_for_the_mass(
    analysis, real_file, tmp_path
):
    source = real_file("../made/delphes_Zbb.root")
    files = [shutil.copy(source, tmp_path / f"{name}.root") for name in ("sig", "bkg")]
    assert "tagged by truth (Jet.Flavor)" in said(init(tmp_path / "a", files)[0])
    with pytest.raises(ConfigError, match=r"as in --mass 'Jet.Mass\[0\]'"):
        init(tmp_path / "b", files, mass="Jet.Mass")
    config = load_config(init(tmp_path / "b", files, mass="Jet.Mass[0]")[0])
    assert (config.input.weight, config.input.event) == ("Event.Weight", "Event.Number")
    assert config.input.columns[config.mass] == "Jet.Mass[0]" and "pt_Jet_1" in config.training.inputs
