"""`process(events)` in a user's own coffea code."""

import json

import awkward as ak
import dask
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import uproot
import yaml
from coffea.dataset_tools import apply_to_fileset
from coffea.nanoevents import BaseSchema, NanoAODSchema, NanoEventsFactory, PHYSLITESchema
from coffea.processor import IterativeExecutor, Runner

from tests.core.selection.toys import KINEMATICS, dataset, events, write
from tests.processors.test_real_files import by
from vhbb_decorr import AnalysisWarning, ConfigError, InputError, MethodError, SelectedChunk, Tree
from vhbb_decorr.selection.store import parts
from vhbb_processors import ZeroLepton

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:coffea.nanoevents.schemas.nanoaod")


def nanoaod(path, branches):
    """With the counters that NanoAODSchema needs."""
    branches = dict(branches)
    for name in ("Jet", "Muon", "Electron", "MET"):
        own = [key for key in branches if key.startswith(f"{name}_")]
        branches[name] = ak.zip({key.partition("_")[2]: branches.pop(key) for key in own})
    return write(path, branches, [1000])


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return nanoaod(tmp_path_factory.mktemp("given") / "a.root", events())


def read(path, schema=NanoAODSchema, **options):
    return NanoEventsFactory.from_root({path: "Events"}, schemaclass=schema, **options).events()


def run(processor, fileset, **options):
    runner = Runner(IterativeExecutor(status=False, retries=0), **{"schema": BaseSchema} | options)
    return runner(fileset, processor)


def stored(folder):
    return pd.read_parquet(folder / "events").sort_values("event", ignore_index=True)


def table_of(given, path, folder, config=None):
    processor = ZeroLepton(config, folder=folder)
    processor.prepare({"toy": dataset(path)})
    (output,) = dask.compute(processor.process(given), scheduler="sync")
    table = stored(folder)
    assert sum(output["yields"]["VH"].values()) == pytest.approx(table.weight.sum())
    return table


class Even(ZeroLepton):
    def process(self, events):
        return super().process(events[events.event % 2 == 0])


def corrected(given):
    given = given[given.event % 3 > 0]
    jets = ak.with_field(given.Jet, given.Jet.pt * 1.25, "pt")
    given = ak.with_field(given, jets[jets.eta < 2][:, ::-1], "Jet")
    return ak.with_field(given, given.MET.pt + 10, ("MET", "pt"))


@pytest.fixture(scope="module")
def by_hand(select, tmp_path_factory):
    branches = {name: array[events()["event"] % 3 > 0] for name, array in events().items()}
    branches |= {"Jet_pt": branches["Jet_pt"] * 1.25, "MET_pt": branches["MET_pt"] + 10}
    branches |= {name: a[branches["Jet_eta"] < 2] for name, a in branches.items() if name.startswith("Jet_")}
    return select(dataset(write(tmp_path_factory.mktemp("hand") / "a.root", branches, [1000]))).table


@pytest.mark.parametrize("mode", ["virtual", "eager", "dask"])
def test_events_from_the_factory(clean, by_hand, path, tmp_path, mode):
    if mode == "dask":
        pytest.importorskip("dask_awkward")
    assert table_of(read(path, mode=mode), path, tmp_path).equals(clean.table)
    changed = table_of(corrected(read(path, mode=mode)), path, tmp_path)
    np.testing.assert_allclose(*(t[["event", "weight", *KINEMATICS]] for t in (changed, by_hand)), rtol=1e-12)


@pytest.mark.parametrize("schema", [BaseSchema, NanoAODSchema])
def test_masks_and_slices(clean, path, tmp_path, schema):
    numbers = events()["event"].to_numpy()
    odd = numbers % 2 == 1
    for chosen, expected in [
        (lambda e: e[odd], numbers[odd]),
        (lambda e: e.mask[odd], numbers[odd]),
        (lambda e: e[50:120], numbers[50:120]),
        (lambda e: e[::-1], numbers),
        (lambda e: e[:0], []),
    ]:
        table = table_of(chosen(read(path, schema)), path, tmp_path)
        assert table.equals(clean.table[clean.table.event.isin(expected)].reset_index(drop=True))


def test_changes_in_place(path, tmp_path):
    replaced, overwritten, masked = read(path), read(path, BaseSchema), read(path)
    replaced["MET", "pt"] = replaced.MET.pt * 0
    ak.to_numpy(overwritten.MET_pt)[:] = 0
    masked["Jet"] = ak.mask(masked.Jet, masked.Jet.hadronFlavour != 5)
    processor = ZeroLepton()
    processor.prepare({"toy": dataset(path)})
    for given, cut in ((replaced, "met"), (overwritten, "met"), (masked, "two_b_jets")):
        output = processor.process(given)
        assert (output["cutflow"]["toy"][cut], output["remarks"]["toy"]) == (0, {})
        assert output["cutflow"]["toy"]["lepton_veto"] > 100


def test_new_fields_are_read_and_lost_ones_are_not_guessed(clean, path, tmp_path):
    given = read(path)
    given["boost"], given["Jet"] = np.full(400, 2.0), given.Jet[given.Jet.pt > 20]
    config = {"input": {"weight_factors": ["boost"], "columns": {"counted": "nJet"}}}
    table = table_of(given[["Jet", "boost", "event"]], path, tmp_path, config)
    np.testing.assert_allclose(table.weight, 2 * clean.table.weight)
    assert table.counted.tolist() == ak.num(given.Jet)[np.isin(given.event.to_numpy(), table.event)].tolist()
    given["Jet"] = given.Jet[["pt", "eta", "phi", "mass"]]
    with pytest.raises(InputError, match="have lost the branch 'Jet_hadronFlavour'"):
        table_of(given, path, tmp_path, config)


@pytest.mark.filterwarnings("ignore::vhbb_decorr.AnalysisWarning")
def test_made_up_numbers_and_entries_stay_with_their_events(tmp_path):
    path = write(tmp_path / "a.root", events(event=np.ones(400, int)), [1000])
    whole = table_of(read(path, BaseSchema), path, tmp_path)
    given = read(path, BaseSchema, entry_start=100)
    part = table_of(ak.with_field(given[given.MET_pt > 200][::-1], 1.0, "extra"), path, tmp_path)
    assert 5 < len(part) == len(part.merge(whole))
    (written,) = tmp_path.glob("events/*")
    with pq.ParquetFile(written) as file:
        assert events()["MET_pt"][parts.read_entries(file)].tolist() == file.read()["met"].to_pylist()


@pytest.mark.filterwarnings("ignore::vhbb_decorr.AnalysisWarning")
def test_a_schema_with_other_names(real_file):
    path = str(real_file("PHYSLITE_example.root"))
    inputs = {"met": {"pt": 200_000, "phi": 0}}
    processor = ZeroLepton({"input": inputs, "selection": by("AnalysisJetsAuxDyn.pt", 50_000)})
    processor.prepare({"toy": dataset(path)})
    options = {
        "schemaclass": PHYSLITESchema,
        "iteritems_options": {"filter_name": r"/AnalysisJetsAuxDyn\.(pt|eta|phi|m)$/"},
    }
    given = NanoEventsFactory.from_root({path: "CollectionTree"}, **options).events()
    given["Jets", "pt"] = given.Jets.pt * 2
    expected = ak.sum(ak.sum((given.Jets.pt > 50_000) & (abs(given.Jets.eta) < 2.5), axis=1) == 2)
    assert processor.process(given)["cutflow"]["toy"]["two_b_jets"] == expected > 0


def test_a_subclass_that_masks_in_any_runner(select, clean, path, tmp_path):
    even = clean.table[clean.table.event % 2 == 0].reset_index(drop=True)
    processor = Even(folder=tmp_path / "own")
    output = run(processor, processor.prepare({"toy": dataset(path)}), chunksize=150, schema=NanoAODSchema)
    assert stored(tmp_path / "own").equals(even) and set(output) == {"cutflow", "yields", "remarks"}
    ak.to_parquet(ak.Array(events()), tmp_path / "a.parquet", extensionarray=False)
    for name in (path, tmp_path / "a.parquet", write(tmp_path / "n.root", events(), rntuple=True)):
        assert select(dataset(name, sumw=1000), processor=f"{__file__}:Even").table.equals(even)


def test_a_processor_that_reads_the_file_itself_refuses_changed_events(path):
    class Rereading(ZeroLepton):
        def select(self, metadata, handle=None):
            with uproot.open(metadata["filename"]) as file:
                weights = file["Events/genWeight"].array(library="np")
            return SelectedChunk({"all": len(weights)}, {"weight": weights, "n_jets": np.full(400, 2)})

    processor, given = Rereading(), read(path)
    processor.prepare({"toy": dataset(path)})
    assert ak.all(given.MET.pt > 0)  # a look changes nothing
    assert processor.process(given)["cutflow"] == {"toy": {"all": 400}}
    with pytest.raises(MethodError, match="would ignore that"):
        processor.process(given[:10])


@pytest.mark.filterwarnings("ignore::vhbb_decorr.AnalysisWarning")
def test_untouched_events_of_a_real_file_are_read_from_it(real_file):
    class Watching(ZeroLepton):
        def select(self, metadata, handle=None):
            trees.append(isinstance(handle, Tree))
            return super().select(metadata, handle)

    path, trees, processor = str(real_file("nano_dy.root")), [], Watching()
    processor.prepare({"dy": dataset(path)})
    given = read(path)
    assert ak.any(given.Jet.matched_gen.pt > 0)
    assert processor.process(given) == processor.process(given[given.event > 0])
    assert trees == [False, True]


def test_normalisation_is_known_or_refused(clean, path):
    with pytest.raises(ConfigError, match="first call prepare"):
        ZeroLepton().process(read(path, metadata={"dataset": "toy", "xsec": 2}))
    metadata = ZeroLepton().prepare({"toy": dataset(path)})["toy"]["metadata"]
    assert ZeroLepton().process(read(path, metadata=metadata))["yields"] == clean.selection.yields
    with pytest.raises(ConfigError, match="another luminosity"):
        ZeroLepton({"luminosity": 14}).process(read(path, metadata=metadata))
    processor = ZeroLepton()
    prepared = processor.prepare({"toy": dataset(path)})
    assert yaml.safe_load(yaml.safe_dump(prepared)) == prepared
    with uproot.open(path) as file:
        closed = NanoEventsFactory.from_root(file, treepath="Events", schemaclass=BaseSchema).events()
    assert processor.process(closed)["yields"] == clean.selection.yields
    with pytest.raises(ConfigError, match="another xsec"):
        processor.process(read(path, metadata={"xsec": 3}))
    with pytest.raises(ConfigError, match="which file they came from"):
        processor.process(ak.Array(events()))
    with pytest.warns(AnalysisWarning, match="only 100 of its 400 entries"):
        run(processor, prepared, chunksize=100, maxchunks=1)


@pytest.mark.parametrize("cache", [None, {}])
def test_coffeas_cache_keeps_no_old_normalisation(clean, path, cache):
    jobs = [
        (ZeroLepton({"luminosity": luminosity}), xsec) for luminosity, xsec in ((140, 2), (14, 2), (14, 6))
    ]
    jobs = [(processor, processor.prepare({"toy": dataset(path, xsec=xsec)})) for processor, xsec in jobs]
    totals = [sum(run(*job, metadata_cache=cache)["yields"]["VH"].values()) for job in jobs]
    assert totals == pytest.approx(clean.table.weight.sum() * np.array([1, 0.1, 0.3]))


def test_a_folder_holds_each_event_once(clean, path, tmp_path):
    config = {"systematics": [{"type": "jet_scale", "name": "jes", "size": 0.0}]}
    for size in (400, 90, 250):
        processor = ZeroLepton(config, folder=tmp_path)
        run(processor, processor.prepare({"toy": dataset(path)}), chunksize=size)
        assert stored(tmp_path).equals(clean.table)
        assert len(pd.read_parquet(tmp_path / "variations/jes_up")) == len(clean.table)
    given = read(path)
    for piece in (given[:200], given[200:]) * 2:
        processor.process(piece)
    assert stored(tmp_path).equals(clean.table)
    with pytest.warns(AnalysisWarning, match="of other files or datasets"):
        processor.prepare({"renamed": dataset(path)})


def test_apply_to_fileset(clean, path):
    pytest.importorskip("dask_awkward")
    for processor, rows in ((ZeroLepton(), clean.table), (Even(), clean.table[clean.table.event % 2 == 0])):
        fileset = processor.prepare({"toy": dataset(path)})
        fileset["toy"]["files"] = {path: {"object_path": "Events", "steps": [[0, 150], [150, 400]]}}
        (output,) = dask.compute(apply_to_fileset(processor, fileset), scheduler="sync")
        assert sum(output["toy"]["yields"]["VH"].values()) == pytest.approx(rows.weight.sum())
    with pytest.raises(ConfigError, match="not normalised"):
        apply_to_fileset(ZeroLepton(), {"toy": {"files": {path: "Events"}}})


def test_padded_jets_are_no_jets(clean, path, tmp_path):
    given = read(path)
    padded = ak.with_field(given, ak.pad_none(given.Jet, 20, clip=True), "Jet")
    assert table_of(padded, path, tmp_path).equals(clean.table)


def test_events_and_files_from_elsewhere_get_no_weight_in_silence(path, tmp_path):
    other, processor = nanoaod(tmp_path / "b.root", events(400, 800)), ZeroLepton()
    prepared = processor.prepare({"toy": dataset(path)})
    with pytest.raises(InputError, match="do not join"):
        processor.process(ak.concatenate([read(own, BaseSchema)[:100] for own in (path, other)]))
    prepared["toy"]["files"][other] = "Events"
    with pytest.warns(AnalysisWarning, match="800 entries were read, but it is normalised to 400"):
        run(processor, prepared)


def test_dask_partitions_are_found_in_any_order_or_refused(tmp_path):
    pytest.importorskip("dask_awkward")
    paths = [nanoaod(tmp_path / f"{n}.root", events(300 * n, 300 * n + 300)) for n in range(3)]
    processor = ZeroLepton(folder=tmp_path / "lazy")
    fileset = processor.prepare({"toy": dataset(*paths[:2])})
    run(ZeroLepton(folder=tmp_path / "whole"), fileset)
    steps = {"object_path": "Events", "steps": [[120, 300], [0, 120]]}
    fileset["toy"]["files"] = dict.fromkeys(paths[1::-1], steps)
    dask.compute(apply_to_fileset(processor, fileset), scheduler="sync")
    assert stored(tmp_path / "lazy").equals(stored(tmp_path / "whole"))
    with pytest.raises(ConfigError, match="none of the files that were prepared"):
        dask.compute(processor.process(read(paths[2], mode="dask")), scheduler="sync")


def test_one_processor_runs_each_of_its_preparations_despite_coffeas_cache(clean, tmp_path):
    path, processor = nanoaod(tmp_path / "a.root", events()), ZeroLepton()
    with pytest.raises(Exception, match="not normalised"):
        run(processor, {"toy": {"files": {path: "Events"}}})
    outputs = [run(processor, processor.prepare({"toy": dataset(path)}))]
    filesets = [json.loads(json.dumps(processor.prepare({"toy": dataset(path, xsec=x)}))) for x in (6, 4)]
    outputs += [run(processor, fileset) for fileset in filesets]
    totals = [sum(output["yields"]["VH"].values()) for output in outputs]
    assert totals == pytest.approx(clean.table.weight.sum() * np.array([1, 3, 2]))
