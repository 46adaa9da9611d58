import json
import shutil
import sys
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from filelock import FileLock

from vhbb_decorr import AnalysisWarning, ConfigError, StorageError
from vhbb_decorr.cluster.session import connect
from vhbb_decorr.config.analysis_config import Config
from vhbb_decorr.config.cluster_settings import ClusterSettings
from vhbb_decorr.config.simulation_settings import SimulationSettings
from vhbb_decorr.foundation.settings import validate
from vhbb_decorr.selection.fileset.loading import load_fileset
from vhbb_decorr.selection.selector import select_events
from vhbb_decorr.selection.store.event_store import read_events
from vhbb_decorr.simulation.job import MAX_EVENTS, MAX_SEED, Job
from vhbb_decorr.simulation.processes import FROM_LES_HOUCHES, PROCESSES
from vhbb_decorr.simulation.production import simulate

SMALL = {"processes": "ZH", "events": 25, "seed": 3, "settings": SimulationSettings(events_per_job=10)}
STORED = Path(__file__).parents[2] / "fixtures" / "simulation"


def contents(folder):
    """All that the folder's files hold, but for ROOT's time stamps."""
    found = {path.relative_to(folder): path.read_text() for path in folder.glob("*.json")}
    for path in folder.rglob("*.root"):
        with uproot.open(path) as file:
            trees = [file[name].arrays().tolist() for name in ("Events", "Runs")]
            found[path.relative_to(folder)] = (file.file.uuid, str(file["GeneratorRecord"]), trees)
    return found


def events_in(folder):
    return uproot.concatenate(dict.fromkeys(sorted(folder.glob("*/*.root")), "Events"))


@pytest.fixture(scope="module")
def client():
    with connect(ClusterSettings(workers=2)) as client:
        yield client


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("small"), **SMALL).parent


@pytest.fixture
def copy(small, tmp_path):
    return shutil.copytree(small, tmp_path / "données 1")


def test_zh_is_like_the_reference_sample(tmp_path, client, reference_events):
    fileset = simulate(tmp_path, processes=["ZH"], events=4000, client=client)
    select_events(load_fileset(fileset), Config(), tmp_path / "selected", client)
    fresh = read_events(tmp_path / "selected").nominal
    reference = reference_events[reference_events.dataset == "ZH"]
    assert fresh.weight.sum() == pytest.approx(reference.weight.sum(), rel=0.15)
    assert fresh.mbb.median() == pytest.approx(reference.mbb.median(), abs=4)
    assert set(fresh.event).isdisjoint(reference_events.event)


def test_the_cluster_writes_the_same_events(small, tmp_path, client):
    simulate(tmp_path, client=client, **SMALL)
    assert len(contents(small)) == 5
    assert contents(tmp_path) == contents(small)


def test_seeds_jobs_and_processes_share_no_event(small, tmp_path):
    simulate(tmp_path, **SMALL | {"seed": 4, "processes": "VH", "events": 12})
    events = ak.concatenate([events_in(small), events_in(tmp_path)])
    assert len(set(events.event.tolist())) == len(set(events.MET_phi.tolist())) == 25 + 12 + 12
    assert len(set(events.GenJet_pt[:, 0].tolist())) == 49


def test_event_numbers_never_overlap_and_fit_a_signed_integer():
    processes = [*PROCESSES.values(), *(process for _, process in FROM_LES_HOUCHES.values())]
    ends = np.array([0, MAX_EVENTS - 1])
    jobs = [Job("", p, seed, 0, 0, 1) for seed in (0, 1, MAX_SEED) for p in processes]
    numbers = np.concatenate([job.event_numbers(ends) for job in jobs])
    assert numbers[0] > 0
    assert (np.diff(numbers) > 0).all()
    assert len({job.pythia_seed for job in jobs}) == len(jobs)


def test_resuming_makes_only_what_is_missing_or_damaged(small, copy):
    whole, cut, lost = sorted(copy.glob("ZH/*.root"))
    cut.write_bytes(cut.read_bytes()[:-100])
    lost.rename(lost.with_name(".unfinished-1.root"))
    (copy / "fileset.json").unlink()
    before = whole.stat().st_ino
    simulate(copy, **SMALL)
    assert contents(copy) == contents(small)
    assert whole.stat().st_ino == before


def test_events_processes_and_factors_can_be_added_later(copy):
    settings = SimulationSettings(events_per_job=10, k_factors={"ZH": 2.7})
    before = json.loads((copy / "fileset.json").read_text())["ZH"]["metadata"]["xsec"]
    fileset = simulate(copy, **SMALL | {"settings": settings})
    assert json.loads(fileset.read_text())["ZH"]["metadata"]["xsec"] == pytest.approx(2 * before, rel=1e-5)

    simulate(copy, **SMALL | {"events": 28})
    with pytest.warns(AnalysisWarning, match="b quarks come from the shower"):
        simulate(copy, **SMALL | {"processes": "Zbb", "events": 1})
    assert list(json.loads(fileset.read_text())) == ["ZH", "Zbb"]
    assert len(set(events_in(copy).event.tolist())) == len(events_in(copy)) == 29


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 4}, "ZH events were made with seed = 3, not 4"),
        (
            {"processes": "WH", "settings": SimulationSettings(events_per_job=10, detector={"met_noise": 5})},
            "detector.met_noise = 10.0, not 5.0",
        ),
        ({"processes": "ttbr"}, "Did you mean 'ttbar'"),
        ({"events": 0}, "events must be a whole number"),
        ({"events": 2.5}, "events must be a whole number"),
        ({"seed": -1}, "seed must be a whole number"),
    ],
)
def test_a_refused_request_changes_nothing(small, copy, change, message):
    with pytest.raises(ConfigError, match=message):
        simulate(copy, **SMALL | change)
    assert contents(copy) == contents(small)


def test_a_users_own_fileset_is_not_overwritten(tmp_path):
    (tmp_path / "fileset.json").write_text("{}")
    with pytest.raises(ConfigError, match="simulate did not write"):
        simulate(tmp_path, **SMALL)


def test_one_command_at_a_time(copy):
    with FileLock(copy / ".simulation.lock"), pytest.raises(StorageError, match="another command"):
        simulate(copy, **SMALL)


def test_a_stored_folder_resumes_and_a_newer_one_is_refused(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "stored")
    simulate(folder, processes="ZH", events=3)
    assert contents(folder) == contents(STORED)
    (folder / "simulation.json").write_text('{"format_version": 2}')
    with pytest.raises(StorageError, match="format_version 2"):
        simulate(folder, processes="ZH", events=3)


def test_without_pythia_it_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pythia8mc", None)
    with pytest.raises(ConfigError, match=r"pip install '\.\[sim\]'"):
        simulate(tmp_path)


@pytest.mark.parametrize("key", ["Random:seed", "Init:plugins", "23:onMode", "Tune:pp = 1\nRandom:seed"])
def test_the_config_cannot_touch_seeds_decays_or_plugins(key):
    with pytest.raises(ConfigError, match="cannot be set here"):
        validate(SimulationSettings, {"pythia": {key: 1}}, "config.yml")
