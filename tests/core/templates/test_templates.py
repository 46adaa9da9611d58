import numpy as np
import pytest

from tests.core.toy_analysis import EDGES, regions, toy_events, with_data
from vhbb_decorr.config.fit_config import load_fit_config
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.events import DATA, EventTable
from vhbb_decorr.templates.histograms import fill_templates

CONFIG = load_fit_config({"Regions": regions()})


def by_numpy(table, process, weight="weight"):
    rows = table[(table["process"] == process) & (table["met"] > 200)]
    return np.histogram(rows["mbb"].clip(30, 209), EDGES, weights=rows[weight])[0]


def test_chunks_add_up_to_numpys_histograms():
    table = toy_events().assign(weight_pu_up=lambda t: t["weight"] * t["dr_bb"])
    shifted = table.assign(mbb=table["mbb"] * 1.1)
    chunks = [slice(0, 0), slice(0, 1500), slice(1500, 4500), slice(4500, None)]
    parts = [
        fill_templates(EventTable(table[c], {"jes_up": shifted[c]}), CONFIG, None)["high"] for c in chunks
    ]
    total = sum(parts[1:], parts[0])
    for process in ("VH", "Zjets", "ttbar"):
        assert total[process, "nominal", :].values() == pytest.approx(by_numpy(table, process))
        assert total[process, "pu_up", :].values() == pytest.approx(by_numpy(table, process, "weight_pu_up"))
        assert total[process, "jes_up", :].values() == pytest.approx(by_numpy(shifted, process))


def test_data_in_the_window_are_never_filled():
    table = with_data(toy_events())
    blind = fill_templates(EventTable(table), CONFIG, (90, 130))["high"]
    assert blind[DATA, "nominal", :].values() == pytest.approx(by_numpy(table, DATA) * [1, 1, 0, 0, 1, 1])
    assert blind["VH", "nominal", :].values() == pytest.approx(by_numpy(table, "VH"))


def test_a_samples_weight_and_regions_are_honoured():
    samples = [
        {"Name": "VH", "Weight": "2 * weight"},
        {"Name": "ttbar", "Weight": "weight", "Regions": "low"},
    ]
    table = toy_events().assign(weight_pu_up=lambda t: 1.5 * t["weight"])
    high = fill_templates(
        EventTable(table), load_fit_config({"Regions": regions(), "Samples": samples}), None
    )["high"]
    assert high["VH", "pu_up", :].values() == pytest.approx(3 * by_numpy(table, "VH"))
    assert high["ttbar", "nominal", :].sum().value == 0


@pytest.mark.parametrize(
    ("text", "message"), [("mett > 1", "Did you mean 'met'"), ("met", "not a condition")]
)
def test_a_faulty_filter_is_named(text, message):
    with pytest.raises(ConfigError, match=message):
        fill_templates(EventTable(toy_events(10)), load_fit_config({"Regions": regions(a=text)}), None)


def test_an_event_without_a_score_is_in_no_region():
    table = toy_events(100).assign(score=np.nan, category=-1)
    found = fill_templates(EventTable(table), load_fit_config({"Regions": regions(low="category < 2")}), None)
    assert found["low"].sum().value == 0
