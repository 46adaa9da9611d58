import awkward as ak
import numpy as np
import pytest

from tests.core.selection.toys import dataset, events, write
from vhbb_decorr import ConfigError, InputError


def sumw_of(outcome, clean):
    """The sum that the first 400 events were normalised with. `clean` has 1000."""
    both = outcome.table.merge(clean.table, on="event")
    assert len(both) == len(clean.table)
    sums = 1000 * both["weight_y"] / both["weight_x"]
    assert sums.min() == pytest.approx(sums.max())
    return pytest.approx(sums[0])


def test_the_weight_is_the_formula(clean):
    table = clean.table
    efficiency = [0.8 * np.tanh(0.003 * pt) * 30 / (1 + 0.086 * pt) for pt in (table.pt_b1, table.pt_b2)]
    np.testing.assert_allclose(table.weight, 2.0 * 140_000 / 1000 * efficiency[0] * efficiency[1])
    assert clean.selection.yields["VH"]["2jet"] == pytest.approx(table.weight[table.n_jets == 2].sum())
    assert clean.notes == ""


def test_every_runs_entry_of_every_file_counts(select, clean, tmp_path):
    paths = [
        write(tmp_path / "a.root", events(), [100, 200, -50]),
        write(tmp_path / "old.root", events(400, 500, extra=np.ones(100)), {"genEventSumw_": [1000]}),
        write(tmp_path / "merged.root", events(500, 600), {"genEventSumw": [2, 0], "genEventSumw_": [0, 3]}),
        write(tmp_path / "skimmed.root", events(0, 0), [10_000]),
        write(tmp_path / "only_runs.root", None, [100_000]),
    ]
    outcome = select(dataset(*paths))
    assert sumw_of(outcome, clean) == 111_255
    assert (outcome.cutflow["all"], outcome.notes) == (600, "")


def test_runs_then_metadata_then_the_weights_themselves(select, clean, tmp_path):
    stored, bare = write(tmp_path / "a.root", events(), [500]), write(tmp_path / "b.root", events())
    outcome = select(dataset(stored, sumw=700))
    assert sumw_of(outcome, clean) == 500
    assert "the metadata says 700" in outcome.notes
    outcome = select(dataset(bare, sumw="700"))
    assert (sumw_of(outcome, clean), outcome.notes) == (700, "")
    outcome = select(dataset(bare))
    assert sumw_of(outcome, clean) == 400
    assert "generator weights of their events were summed" in outcome.notes


def test_large_weights_of_both_signs(select, clean, tmp_path):
    weights = np.where(np.arange(400) % 4, 225892.45, -225892.45).astype(np.float32)
    table = select(dataset(write(tmp_path / "a.root", events(genWeight=weights)))).table
    signs = dict(zip(events()["event"].tolist(), np.sign(weights), strict=True))
    np.testing.assert_allclose(table.weight, clean.table.weight * 1000 / 200 * table.event.map(signs))


@pytest.mark.parametrize(
    ("weights", "runs"), [([1e5, -1e5] * 200, None), ([0.1, 0.2, -0.3, 0] * 100, None), ([1] * 400, [5, -5])]
)
def test_a_sum_of_zero_is_an_error(select, tmp_path, weights, runs):
    path = write(tmp_path / "a.root", events(genWeight=np.float32(weights)), runs)
    with pytest.raises(InputError, match=r"weights is zero") as caught:
        select(dataset(path))
    assert path in str(caught.value)


def test_a_trial_on_few_files_is_normalised_to_them(select, clean, tmp_path):
    with_runs = [write(tmp_path / f"r{i}.root", events(400 * i, 400 * i + 400), [1000 + i]) for i in range(2)]
    outcome = select(dataset(*with_runs, tmp_path / "never_opened.root"), input={"max_files": 1})
    assert (outcome.cutflow, sumw_of(outcome, clean)) == (clean.cutflow, 1000)
    without = [write(tmp_path / "a.root", events()), write(tmp_path / "b.root", events(400, 500))]
    assert sumw_of(select(dataset(*without, sumw=5000), input={"max_files": 1}), clean) == 4000


def test_datasets_with_no_events_or_none_selected(select, clean, tmp_path):
    outcome = select(
        {
            "good": dataset(write(tmp_path / "a.root", events(), [1000])),
            "empty": dataset(write(tmp_path / "b.root", events(0, 0)), process="empty"),
            "soft": dataset(write(tmp_path / "c.root", events(MET_pt=np.ones(400)), [1]), process="soft"),
        }
    )
    assert outcome.selection.cutflow["empty"] == dict.fromkeys(clean.cutflow, 0)
    assert outcome.selection.cutflow["soft"]["met"] == 0
    nothing = {"2jet": 0, "3jet": 0}
    assert outcome.selection.yields == {**clean.selection.yields, "empty": nothing, "soft": nothing}
    assert list(select(dataset(tmp_path / "c.root")).table.columns) == list(clean.table.columns)


def test_a_bare_list_is_counted_but_never_fitted(select, clean, tmp_path):
    fileset = {"toy": [write(tmp_path / "a.root", events(), [1000])]}
    outcome = select(fileset)
    assert outcome.cutflow == clean.cutflow
    assert "NOT normalised" in outcome.notes
    with pytest.raises(InputError, match="no cross section is known for toy"):
        _ = outcome.table
    assert select(fileset, input={"datasets": {"toy": {"process": "VH", "xsec": 2}}}).table.equals(
        clean.table
    )


@pytest.mark.parametrize(
    ("metadata", "message"),
    [
        ({"process": "VH"}, "has no xsec"),
        ({"process": "VH", "xSec": 1}, "Did you mean 'xsec'"),
        ({"proces": "VH", "xsec": 1}, "Did you mean 'process'"),
        ({"process": "VH", "xsec": 1, "sumW": 5}, "Did you mean 'sumw'"),
    ],
)
def test_metadata_that_cannot_normalise(select, metadata, message):
    with pytest.raises(ConfigError, match=message):
        select({"files": ["a.root"], "metadata": metadata})


def test_one_process_in_two_spellings(select):
    with pytest.raises(ConfigError, match="'VH' and 'vh' look alike"):
        select({"a": dataset("a.root"), "b": dataset("b.root", process="vh")})


def test_a_weight_that_the_stored_sum_does_not_belong_to(select, clean, tmp_path):
    path = write(tmp_path / "a.root", events(w=np.full(400, 3.0)), {"genEventSumw": [1], "w": [3000]})
    with pytest.raises(InputError, match=r"not of input\.weight 'w'"):
        select(dataset(path), input={"weight": "w"})
    assert sumw_of(select(dataset(path), input={"weight": "w", "sumw": "Runs/w"}), clean) == 1000


def test_what_is_ignored_is_said(select, clean, tmp_path):
    path = write(tmp_path / "a.root", events(), [1000])
    files = {path: {"object_path": "Events", "steps": [[0, 100]]}}
    outcome = select({"files": files, "metadata": {"xsec": 2, "kFactor": 1.3}})
    assert sumw_of(outcome, clean) == 1000
    assert all(part in outcome.notes for part in ("'kFactor' is not used", "read whole", "names no process"))


@pytest.mark.parametrize("step", [1, 9])
def test_only_a_skimmed_delphes_file_is_asked_for_its_sum(select, tmp_path, step):
    nano = events()
    names = {"pt": "PT", "eta": "Eta", "phi": "Phi", "mass": "Mass", "hadronFlavour": "Flavor"}
    branches = {f"Jet.{new}": nano[f"Jet_{old}"] for old, new in names.items()}
    branches |= {"Electron.PT": nano["Electron_pt"], "Muon.PT": nano["Muon_pt"]}
    singles = {"MissingET.MET": nano["MET_pt"], "MissingET.Phi": nano["MET_phi"]}
    singles |= {"Event.Weight": np.ones(400), "Event.Number": step * np.arange(400)}
    branches |= {name: ak.unflatten(values, 1) for name, values in singles.items()}
    notes = select(dataset(write(tmp_path / "a.root", branches, tree="Delphes"))).notes
    assert "no Runs tree" in notes if step > 1 else notes == ""
