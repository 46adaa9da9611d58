import gzip
import json

import numpy as np
import pytest
import uproot

from vhbb_decorr import AnalysisWarning, ConfigError, InputError
from vhbb_decorr.config.simulation_settings import SimulationSettings
from vhbb_decorr.simulation.les_houches import survey
from vhbb_decorr.simulation.production import simulate

WEIGHTS = [3e5, -1e5, 2e5, 4e5, -2e5, 5e5, 1e5]


@pytest.fixture
def lhe(tmp_path, lhe_text):
    def write(weights=WEIGHTS, name="évents 1.lhe", **options):
        (tmp_path / name).write_text(lhe_text(weights, **options), encoding="utf-8")
        return tmp_path / name

    return write


def read(fileset, dataset, tree="Events"):
    entry = json.loads(fileset.read_text())[dataset]
    return entry["metadata"], uproot.concatenate({fileset.parent / name: tree for name in entry["files"]})


def test_jobs_share_the_file_and_keep_each_events_weight(tmp_path, lhe):
    options = {"processes": "Zjets", "lhe": lhe(), "settings": SimulationSettings(events_per_job=3)}
    simulate(tmp_path / "out", events=4, **options)
    with pytest.warns(AnalysisWarning, match="only 7 events"):
        fileset = simulate(tmp_path / "out", events=100, **options)

    metadata, events = read(fileset, "Zbb")
    assert events.GenMET_phi.to_numpy() == pytest.approx(0.4 * np.arange(7), abs=0.19)
    assert events.genWeight.tolist() == WEIGHTS
    assert len(set(events.event.tolist())) == 7
    runs = read(fileset, "Zbb", "Runs")[1]
    assert runs.genEventSumw.tolist() == [4e5, 7e5, 1e5]
    assert sum(runs.genEventSumw2) == sum(weight**2 for weight in WEIGHTS)
    assert metadata["process"] == "Zjets"
    assert metadata["xsec"] == pytest.approx(np.mean(WEIGHTS) * 0.200, rel=0.005)  # Z to neutrinos


def test_an_event_that_pythia_drops_shifts_no_weight(tmp_path, lhe):
    weights = [float(i + 1) for i in range(24)]
    with pytest.warns(AnalysisWarning, match="could not shower 1 of 24"):
        fileset = simulate(tmp_path / "out", processes="Wbb", lhe=lhe(weights, boson=24, unphysical=[2]))
    metadata, events = read(fileset, "Wbb")
    assert events.genWeight.tolist() == weights[:2] + weights[3:]
    assert (events.event - events.event[0] + 1).tolist() == events.genWeight.tolist()
    assert read(fileset, "Wbb", "Runs")[1].genEventSumw.tolist() == [297]
    assert metadata["xsec"] == pytest.approx(12.5 * 0.325, rel=0.005)  # W to leptons


@pytest.mark.parametrize("broken", [[1, 4], range(7)])
def test_many_dropped_events_are_refused(tmp_path, lhe, broken):
    with pytest.raises(InputError, match=r"évents 1\.lhe.*colours"):
        simulate(tmp_path / "out", processes="Zbb", lhe=lhe(unphysical=broken))
    assert not (tmp_path / "out" / "fileset.json").exists()


def test_a_decayed_boson_gets_no_branching_ratio(tmp_path, lhe_text):
    lines = []
    for line in lhe_text([2.0, 2.0]).replace("\n5 7 ", "\n7 7 ").splitlines():
        if line.startswith("23 1 "):
            px, py, _, energy = (float(value) / 2 for value in line.split()[6:10])
            line = line.replace("23 1 ", "23 2 ")
        lines.append(line)
        if line.startswith("-5 1 "):
            lines += [f"{12 * s} 1 3 3 0 0 {px} {py} {s * 45.594} {energy} 0 0 9" for s in (1, -1)]
    (tmp_path / "z.lhe").write_text("\n".join(lines), encoding="utf-8")
    metadata, events = read(simulate(tmp_path / "out", processes="Zbb", lhe=tmp_path / "z.lhe"), "Zbb")
    assert metadata["xsec"] == 2.0
    assert events.GenMET_phi.to_numpy() == pytest.approx([0, 0.4], abs=0.19)


def test_madgraph_file(tmp_path, real_file):
    path = real_file("pylhe-testfile-madgraph-2.0.0-wbj.lhe")
    with pytest.warns(AnalysisWarning, match="8000 GeV"):
        metadata, events = read(simulate(tmp_path, processes="Wbb", lhe=path), "Wbb")
    assert len(events) == 59
    assert metadata["xsec"] == pytest.approx(50.109 * 0.325, rel=0.005)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("latin-1"),
        lambda text: text.replace("\n", "\n\n  ").replace(" ", "\t").rstrip().encode(),
        lambda text: text.replace("0.0078", "7.8D-03").replace("</event>\n<", "</event><").encode(),
        lambda text: text.replace("<event>", '<event npLO=" -1 ">\n# a remark').encode(),
    ],
)
def test_however_it_was_saved(lhe, save):
    path = lhe()
    clean = survey(path)
    path.write_bytes(save(path.read_text(encoding="utf-8")))
    assert survey(path) == clean


@pytest.mark.parametrize(
    ("weights", "options", "xsec"),
    [
        ([1, -1, 1, 1], {"strategy": -3, "xsec": 7.0}, 7.0),
        ([2.0] * 50, {"xsec": 100.0}, 100.0),  # weights that sum to the cross section
        ([2.0] * 50, {"xsec": 2.01}, 2.01),
        ([3.0, -1.0], {"xsec": -1.0}, 1.0),  # POWHEG's "unknown"
    ],
)
def test_cross_section_conventions(lhe, weights, options, xsec):
    assert survey(lhe(weights, **options)).cross_section == xsec


def test_weights_that_contradict_the_header_warn(lhe):
    with pytest.warns(AnalysisWarning, match="says 1 pb, but its mean weight is 2 pb"):
        assert survey(lhe([2.0] * 9, xsec=1.0)).cross_section == 2.0


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda raw: b"", "no <init>"),
        (lambda raw: b"version https://git-lfs.github.com/spec/v1\n", "no <init>"),
        (lambda raw: raw[: raw.rindex(b"<event>")], "cut short"),
        (lambda raw: raw[:-150], "cut short"),
        (lambda raw: gzip.compress(raw)[:-40], "cannot be read"),
        (lambda raw: raw + raw, "joined with"),
        (lambda raw: raw.replace(b"7 200000.0", b"7 NaN"), "line 32: expected 6 finite"),
        (lambda raw: raw.replace(b"7 500000.0", b"7 -700000.0"), "sum to 0"),
        (lambda raw: raw.replace(b"\n23 1", b"\n24 1", 1), "6 have one Z, 1 have one W"),
        (lambda raw: raw.replace(b"\n23 1", b"\n25 1"), "not a V"),
        (lambda raw: raw.replace(b"2212 2212", b"11 -11"), "not protons"),
        (lambda raw: raw.replace(b"0 -4 1\n", b"0 2 2\n1 0 1 8\n"), "IDWTUP = 2"),
        (lambda raw: raw[: raw.index(b"</init>")] + b"</init>\n</LesHouchesEvents>", "no events"),
    ],
)
def test_bad_files_are_named_before_any_work(tmp_path, lhe, damage, message):
    path = lhe()
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=message) as error:
        simulate(tmp_path / "out", lhe=path)
    assert str(path) in str(error.value)
    assert not (tmp_path / "out").exists()


def test_the_file_must_be_the_process_asked_for(tmp_path, lhe):
    with pytest.raises(ConfigError, match="holds Zbb events, but the process asked for is Wbb"):
        simulate(tmp_path / "out", processes="Wbb", lhe=lhe())
    with pytest.raises(ConfigError, match="second Les Houches file for Zbb"):
        simulate(tmp_path / "out", lhe=[lhe(), lhe(name="other.lhe")])


def test_a_replaced_file_is_not_mixed_with_the_old_events(tmp_path, lhe):
    simulate(tmp_path / "out", processes="Zbb", lhe=lhe(), events=1)
    with pytest.raises(ConfigError, match="from another Les Houches file"):
        simulate(tmp_path / "out", processes="Zbb", lhe=lhe(WEIGHTS[::-1]))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("5 1 1 2", "2 1 1 2", "none of its 2 events has an outgoing b quark"),
        ("<initrwgt>", " 1 = ickkw ! 0 no matching\n<initrwgt>", r"jet merging \(ickkw = 1\)"),
        ("<initrwgt>", "30.0\t= ktdurham\n<initrwgt>", "jet merging"),
        ("<wgt ", "<scales pt_clust_4='20'></scales>\n<wgt ", "clustering scales"),
    ],
)
def test_a_file_that_is_not_plain_v_and_bb_is_refused(tmp_path, lhe_text, old, new, message):
    (tmp_path / "a.lhe").write_text(lhe_text([1.0, 1.0]).replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=message):
        survey(tmp_path / "a.lhe")


def test_doubts_about_the_hard_process(tmp_path, lhe_text):
    path, card = tmp_path / "a.lhe", " 0 = ickkw\n -1.0 = ktdurham\n 0.0 = ptlund\n<initrwgt>"
    text = lhe_text([1.0, 1.0]).replace("<initrwgt>", card)
    path.write_text(text.replace("5 1 1 2", "2 1 1 2", 2), encoding="utf-8")
    with pytest.warns(AnalysisWarning, match="only 1 of its 2 events"):
        survey(path)
    more = text.replace("\n5 7 ", "\n6 8 ", 1).replace("<wgt", "21 1 1 2 0 0 0 0 1 1 0 0 9\n<wgt", 1)
    path.write_text(more, encoding="utf-8")
    with pytest.warns(AnalysisWarning, match="processes with 2, 3 outgoing partons"):
        survey(path)
