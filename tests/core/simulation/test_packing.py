import json

import awkward as ak
import numpy as np
import pyarrow.parquet as pq
import pytest
import uproot

from vhbb_decorr import Analysis, InputError, StorageError
from vhbb_decorr.config.simulation_settings import SimulationSettings
from vhbb_decorr.simulation.packing import pack, unpack
from vhbb_decorr.simulation.production import simulate


def selected(fileset, folder):
    analysis = Analysis(folder, workers=1)
    analysis.select(fileset)
    return analysis.events().sort_values("event", ignore_index=True)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    settings = SimulationSettings(events_per_job=150)
    return simulate(tmp_path_factory.mktemp("whole"), processes=["ZH", "ZZ"], events=200, settings=settings)


@pytest.fixture(scope="module")
def events(whole):
    return selected(whole, whole.parent / "selected")


@pytest.fixture
def table(whole, events, tmp_path):
    numbers = {name: rows.event.to_numpy() for name, rows in events.groupby("dataset")}
    pack(whole, numbers, tmp_path / "sample.parquet")
    return tmp_path / "sample.parquet"


def test_the_table_gives_the_same_events_and_yields(events, table, tmp_path):
    again = selected(unpack(table, tmp_path / "données 1"), tmp_path / "again")
    assert pq.read_metadata(table).num_rows == len(again) == len(events) > 30
    for name in ("dataset", "process", "run", "luminosityBlock", "event", "n_jets"):
        assert again[name].tolist() == events[name].tolist()
    for name in ("weight", "mbb", "met", "dr_bb", "ht"):
        assert again[name].to_numpy() == pytest.approx(events[name].to_numpy(), rel=3e-4)


def test_400_000_events_fit_in_20_mb(reference, tmp_path):
    """Measured on the reference sample's events that have at most four jets, as the selected ones do."""
    with uproot.open(reference / "Zbb_1.root") as file:
        numbers = ak.to_numpy(file["Events/event"].array()[file["Events/nJet"].array() <= 4])
    fileset = tmp_path / "fileset.json"
    fileset.write_text(
        json.dumps({"Zbb": {"files": {str(reference / "Zbb_1.root"): "Events"}, "metadata": {}}})
    )
    pack(fileset, {"Zbb": numbers}, tmp_path / "table.parquet")
    assert (tmp_path / "table.parquet").stat().st_size / len(numbers) < 20e6 / 400_000


def test_unpacking_resumes_and_overwrites_nothing_else(table, tmp_path):
    fileset = unpack(table, tmp_path / "out")
    (fileset.parent / "ZZ.root").unlink()
    assert unpack(table, tmp_path / "out") == fileset and (fileset.parent / "ZZ.root").exists()
    (fileset.parent / "ZH.root").write_text("mine")
    with pytest.raises(StorageError, match=r"ZH\.root: exists already"):
        unpack(table, tmp_path / "out")
    assert (fileset.parent / "ZH.root").read_text() == "mine"


def test_a_dataset_without_selected_events_is_not_dropped_in_silence(whole, events, tmp_path):
    with pytest.raises(InputError, match="none of the events of ZZ"):
        pack(whole, {"ZH": np.array(events.event)}, tmp_path / "table.parquet")


def test_a_damaged_foreign_or_newer_table_is_refused(table, tmp_path):
    content = pq.read_table(table)
    table.write_bytes(table.read_bytes()[:-50])
    with pytest.raises(InputError, match="cannot be read"):
        unpack(table, tmp_path)
    pq.write_table(content.replace_schema_metadata(), table)
    with pytest.raises(InputError, match="not a packed sample"):
        unpack(table, tmp_path)
    pq.write_table(content.replace_schema_metadata({"vhbb_decorr.sample": '{"format_version": 2}'}), table)
    with pytest.raises(StorageError, match="format_version 2"):
        unpack(table, tmp_path)
