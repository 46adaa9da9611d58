"""The madgraph back end. Tests that ask for `programs` run the real ones, and are skipped without them."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import awkward as ak
import numpy as np
import psutil
import pytest
import uproot

import vhbb_decorr
from tests.runs import cli
from vhbb_decorr import Analysis, AnalysisWarning, ConfigError
from vhbb_decorr.config.simulation_settings import SimulationSettings
from vhbb_decorr.simulation.madgraph.chain import read_delphes_card, seed_of
from vhbb_decorr.simulation.madgraph.process_card import read_process_card
from vhbb_decorr.simulation.madgraph.programs import INSTALL_SCRIPT
from vhbb_decorr.simulation.madgraph.request import CARDS, K_FACTORS, plan
from vhbb_decorr.simulation.processes import PROCESSES
from vhbb_decorr.simulation.production import simulate

INSTALLED = Path(os.environ.get("VHBB_PEERS") or Path.home() / ".cache" / "vhbb-peers") / "bin"
WRITER = "".join(
    f"  add Branch A/b {name} {name}\n" for name in ("Jet", "Electron", "Muon", "MissingET", "Tower")
)
USUAL_CARD = """\
set nb_core 8
set gauge unitary
import model sm-no_b_mass
generate p p > z h, z > ve ve~  # the Higgs boson is left to Pythia
output my_folder
launch my_folder
shower=Pythia8
set mass 25 160
set run_card misset = 200
done
"""


def settings(**chain):
    return SimulationSettings(backend="madgraph", madgraph=chain)


def written(folder, text, name="card.mg5", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


def events_in(folder):
    return uproot.concatenate(dict.fromkeys(sorted(folder.glob("*/*.root")), "Events"))


@pytest.fixture(scope="module")
def programs():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", str(INSTALLED), prepend=os.pathsep)
        if not (shutil.which("mg5_aMC") and shutil.which("DelphesPythia8")):
            pytest.skip(f"MadGraph and Delphes are not installed: run sh {INSTALL_SCRIPT} {INSTALLED.parent}")
        yield


@pytest.fixture
def idle_programs(tmp_path):
    """Executables that only leave a mark, for requests that must be refused before any program starts."""
    program = written(tmp_path, f"#!/bin/sh\ntouch '{tmp_path}/started'\n", "program")
    program.chmod(0o755)
    yield {
        "mg5_amc": program,
        "delphes_pythia8": program,
        "delphes_card": written(tmp_path, WRITER, "card.tcl"),
    }
    assert not (tmp_path / "started").exists()


@pytest.fixture(scope="module")
def two_jobs(programs, tmp_path_factory):
    folder = tmp_path_factory.mktemp("madgraph")
    config = written(folder, "simulation: {madgraph: {events_per_job: 200}}", "config.yml")
    request = [
        "--backend",
        "madgraph",
        "--process",
        "ZH",
        "--events",
        400,
        "--config",
        config,
        "--workers",
        1,
    ]
    done = cli("simulate", "--out", folder / "données 1", *request)
    assert done.exit_code == 0, done.output
    return folder / "données 1"


def test_the_chain_gives_a_higgs_peak_at_the_right_rate(two_jobs, tmp_path):
    analysis = Analysis(tmp_path, workers=1)
    analysis.select(two_jobs / "fileset.json")  # any warning, such as one about Runs, would be an error here
    events = analysis.events()
    assert events.mbb.median() == pytest.approx(117, abs=8)
    assert events.weight.sum() == pytest.approx(290, rel=0.3)
    assert set(events.process) == {"VH"}


def test_jobs_share_no_event_and_each_keeps_its_own_partons(two_jobs):
    events = events_in(two_jobs)
    assert len(events) == len(set(events.event.tolist())) == len(set(events.LHEPart_pt[:, 0].tolist())) > 390
    neutrinos = (abs(events.LHEPart_pdgId) > 10) * events.LHEPart_pt * np.exp(1j * events.LHEPart_phi)
    assert np.median(np.cos(np.angle(ak.sum(neutrinos, axis=1)) - events.MET_phi)) > 0.95


def test_a_killed_job_leaves_nothing_and_resumes_with_the_same_events(two_jobs, tmp_path):
    copy = shutil.copytree(two_jobs, tmp_path / "copy")
    kept, lost = sorted(copy.glob("ZH/*.root"))
    lost.unlink()
    before = kept.stat().st_ino
    (scratch := tmp_path / "scratch").mkdir()
    code = (
        "from vhbb_decorr.simulation.production import SimulationSettings as S, simulate\n"
        f"simulate({str(copy)!r}, processes='ZH', events=400,"
        " settings=S(backend='madgraph', madgraph={'events_per_job': 200}))"
    )
    with subprocess.Popen([sys.executable, "-c", code], env=os.environ | {"TMPDIR": str(scratch)}) as job:
        while job.poll() is None and not list(scratch.glob("*/process")):
            time.sleep(0.1)
        started = psutil.Process(job.pid).children(recursive=True)
        job.send_signal(signal.SIGKILL)
    _, alive = psutil.wait_procs(started, timeout=20)
    assert len(started) > 1 and [p for p in alive if p.status() != psutil.STATUS_ZOMBIE] == []
    assert list(scratch.iterdir()) == [] and not lost.exists()

    simulate(copy, processes="ZH", events=400, settings=settings(events_per_job=200))
    assert events_in(copy).tolist() == events_in(two_jobs).tolist()
    assert kept.stat().st_ino == before


def test_a_folder_never_mixes_cards_or_back_ends(two_jobs, tmp_path):
    card = written(tmp_path, (CARDS / "ZH.mg5").read_text() + "set ptb 20\n")
    for other, message in [
        (
            settings(events_per_job=200, processes={"ZH": {"card": card, "k_factor": 1}}),
            "another process card",
        ),
        (
            settings(events_per_job=200, delphes_card=written(tmp_path, WRITER, "a.tcl")),
            "another Delphes card",
        ),
        (
            settings(events_per_job=200, multiple_interactions=False),
            "multiple_interactions = True, not False",
        ),
        (SimulationSettings(), "backend = madgraph, not pythia"),
    ]:
        with pytest.raises(ConfigError, match=message):
            simulate(two_jobs, processes="ZH", events=400, settings=other)


@pytest.fixture
def stock_madgraph(programs, tmp_path):
    """A copy that is set up as after a download: due for an update, and with a browser. Both only leave a mark."""
    home = INSTALLED.parent / "madgraph" / "MG5_aMC"
    if not home.exists():
        pytest.skip("this MadGraph is not from the install script")
    copy = shutil.copytree(
        home, tmp_path / "MG5_aMC", ignore=shutil.ignore_patterns("HEPTools"), symlinks=True
    )
    marks = tmp_path / "marks"
    browser = written(tmp_path, f"#!/bin/sh\necho browser >> {marks}\n", "browser")
    written(
        copy / "input", f"web_browser = {browser}\nfortran_compiler = gfortran\n", "mg5_configuration.txt"
    )
    written(copy / "input", "version_nb 1\nlast_check 1\n", ".autoupdate")
    (tmp_path / "site").mkdir()
    mock = (
        f"import urllib.request\nurllib.request.urlopen = lambda *_: open('{marks}', 'a').write('network')\n"
    )
    written(tmp_path / "site", mock, "sitecustomize.py")
    wrapper = (INSTALLED / "mg5_aMC").read_text().replace(str(home), str(copy))
    wrapper = written(
        copy / "bin", wrapper.replace("\n", f"\nexport PYTHONPATH={tmp_path}/site\n", 1), "wrapper"
    )
    for program in (browser, wrapper):
        program.chmod(0o755)
    yield wrapper
    assert not marks.exists(), marks.read_text()


def test_a_users_own_cards_act_and_a_stock_madgraph_stays_offline(stock_madgraph, tmp_path):
    atlas = plan(["ZH"], 1, 0, settings())[0].cards.detector
    written(tmp_path, atlas, "atlas.tcl")
    detector = written(
        tmp_path, "source atlas.tcl\nmodule FastJetFinder FastJetFinder { set JetPTMin 50 }\n", "a.tcl"
    )
    processes = {"ZH160": {"card": written(tmp_path, USUAL_CARD), "process": "VH", "k_factor": 2}}
    chain = settings(
        processes=processes, delphes_card=detector, mg5_amc=stock_madgraph, multiple_interactions=False
    )
    fileset = simulate(tmp_path / "out", processes="zh160", events=50, settings=chain)
    events = events_in(fileset.parent)
    assert ak.all(abs(events.LHEPart_mass[events.LHEPart_pdgId == 25] - 160) < 0.01)
    assert ak.min(events.LHEPart_pt[events.LHEPart_pdgId == 25]) > 200
    assert ak.min(events.Jet_pt) > 50
    metadata = json.loads(fileset.read_text())["ZH160"]["metadata"]
    assert (metadata["process"], metadata["k_factor_included"]) == ("VH", 2)
    assert re.match(r"MadGraph \d", metadata["generator"])


def test_madgraphs_own_complaint_reaches_the_user(programs, tmp_path):
    chain = settings(processes={"new": {"card": written(tmp_path, "generate p p > z unicorn")}})
    with pytest.raises(ConfigError, match=r"(?s)card\.mg5: MadGraph made no events.*unicorn"):
        simulate(tmp_path / "out", processes="new", settings=chain)


def test_without_the_programs_it_says_how_to_install_them(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ConfigError, match=r"mg5_aMC is not on PATH.*install_madgraph\.sh"):
        vhbb_decorr.simulate(tmp_path / "out", backend="madgraph")
    with pytest.raises(ConfigError, match=r"mg5_amc: .*absent is not an executable"):
        simulate(tmp_path / "out", settings=settings(mg5_amc=tmp_path / "absent"))
    assert INSTALL_SCRIPT.exists() and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("import model heft\ngenerate p p > h", "no model 'heft'.*downloads none"),
        ("generate p p > t t~ [QCD]", "asks for loops"),
        ("generate p p > z h\nset pdlabel lhapdf", "needs LHAPDF"),
        ("generate p p > z h\nset run_card lhaid 303400", "needs LHAPDF"),
        ("install pythia8; generate p p > z h", "cannot use 'install pythia8'"),
        ("generate p p > z h\nlaunch\nmadspin=ON", "cannot use 'madspin=ON'"),
        ("generate p p > z h\nlaunch\n./run_card.dat", "cannot use './run_card.dat'"),
        ("generate p p > z j\nset xqcut 20", "merges jet multiplicities"),
        ("generate p p > z h\nset mh scan:[100, 120]", "is a scan"),
        ("generate p p > z h\nlaunch\nlaunch", "more than one run"),
        ("generate p p > z h\nset custom_fcts absent.f", r"absent\.f: cannot be read"),
        ("10000 = nevents", "has no 'generate' line"),
    ],
)
def test_a_card_that_cannot_be_followed_is_refused_before_any_work(idle_programs, tmp_path, lines, message):
    chain = settings(processes={"new": {"card": written(tmp_path, lines)}}, **idle_programs)
    with pytest.raises(ConfigError, match=message):
        simulate(tmp_path / "out", settings=chain)


def test_no_setting_is_dropped_in_silence(idle_programs, tmp_path):
    chain = {"backend": "madgraph", "madgraph": idle_programs}
    unfactored = idle_programs | {"processes": {"Zbb": {"card": CARDS / "Zbb.mg5"}}}
    for given, request, message in [
        (chain | {"jet_radius": 0.6}, {}, "jet_radius does not act on the madgraph back end"),
        (chain | {"k_factors": {"Zbb": 2}}, {}, "k_factors does not act"),
        ({"madgraph": idle_programs}, {}, "Give --backend madgraph"),
        (chain, {"lhe": "zbb.lhe"}, "--lhe is for the pythia back end"),
        (chain | {"pythia": {"TimeShower:alphaSvalue": 5}}, {}, "does not allow 5"),
        (chain | {"madgraph": unfactored}, {}, "give a k_factor with the card"),
        (chain | {"madgraph": idle_programs | {"processes": {"Zb": {"k_factor": 2}}}}, {}, "needs a card"),
    ]:
        with pytest.raises(ConfigError, match=message):
            simulate(tmp_path / "out", settings=SimulationSettings(**given), **request)


def test_a_card_cannot_undo_the_offline_settings_or_the_jobs(tmp_path):
    text = f"set auto_update 7\nset automatic_html_opening True\n{USUAL_CARD}set iseed 5\n"
    with pytest.warns(AnalysisWarning, match="its iseed are replaced"):
        inputs = read_process_card(written(tmp_path, text)).inputs(tmp_path, 10, 77, 14000)
    assert inputs["script.mg5"].startswith("set auto_update 0 --no_save\n")
    assert inputs["run.txt"].endswith(
        "nevents 10\nset iseed 77\nset ebeam 7000.0\nset use_syst False\ndone\n"
    )
    assert not re.search("update 7|opening True|iseed 5|Pythia8|launch", "".join(inputs.values()))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_a_card_is_the_same_from_any_editor(tmp_path, encoding):
    text = f"# Jürgen's\n{USUAL_CARD}".replace(", z", ", \\\n\tz").replace("\n", " \r\n").replace("\\ ", "\\")
    saved = read_process_card(written(tmp_path, text, "saved.mg5", encoding))
    assert saved.digest == read_process_card(written(tmp_path, USUAL_CARD)).digest


@pytest.mark.parametrize(
    ("line", "applied"),
    [
        *(
            (line, True)
            for line in ("ptb 14", "mh 160", "mass 25 1.6e2", "width 25 auto", "pt_min_pdg {23: 9}")
        ),
        *((line, False) for line in ("ptbb 14", "ptb 15", "ptb fourteen", "mass 24 90", "mass 26 160")),
    ],
)
def test_a_setting_that_madgraph_passed_over_is_an_error(tmp_path, line, applied):
    header = (
        "  14.0\t= ptb # hidden_parameter\n  {'23': 9.0}\t= pt_min_pdg ! pt cut\n<slha>\nBLOCK MASS # \n"
        "  25 1.600000e+02 # mh\n  24 8.041900e+01 # w+ : sqrt\nDECAY 25 9.256000e-03 # wh\n</slha>"
    )
    card = read_process_card(written(tmp_path, f"generate p p > z h\nset {line}"))
    if applied:
        card.check_applied(header)
        with pytest.raises(ConfigError, match="merges jet multiplicities"):
            card.check_applied(f"  1\t= ickkw ! matching\n{header}")
    else:
        with pytest.raises(ConfigError, match=f"did not apply 'set {line}'"):
            card.check_applied(header)


def test_a_delphes_card_loses_its_large_branches_and_needs_the_small_ones(tmp_path):
    assert "Tower" not in read_delphes_card(written(tmp_path, WRITER))
    with pytest.raises(ConfigError, match="writes no branch Muon"):
        read_delphes_card(written(tmp_path, WRITER.replace("  add Branch A/b Muon", "# add Branch A/b Muon")))


def test_every_process_has_a_card_and_every_job_its_own_seeds(idle_programs):
    datasets = plan([], 10**7, 1, settings(**idle_programs))
    assert [dataset.name for dataset in datasets] == list(PROCESSES) == list(K_FACTORS)
    assert len({dataset.process.run for dataset in datasets}) == len(datasets)
    seeds = np.sort([seed_of(job) for dataset in datasets for job in dataset.jobs(50_000)])
    assert np.diff(seeds).min() > 100 and seeds[0] > 0 and seeds[-1] <= 900_000_000
