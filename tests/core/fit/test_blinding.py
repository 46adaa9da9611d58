import json

import numpy as np
import pandas as pd
import pytest
import uproot

from tests.core.toy_analysis import (
    regions,
    toy_events,
    varied,
    with_data,
)
from vhbb_decorr.foundation.events import DATA


def contents(folder):
    """All that a folder holds. ROOT and zip files carry a date, so they are read."""
    found = {}
    for path in sorted(path for path in folder.rglob("*") if path.is_file()):
        if path.suffix == ".root":
            with uproot.open(path) as file:
                found[path] = {key: file[key].arrays().tolist() for key in file}
        elif path.suffix == ".npz":
            with np.load(path) as file:
                found[path] = {key: file[key].tolist() for key in file}
        else:
            found[path] = path.read_bytes()
    return found


@pytest.mark.parametrize("variable", ["mbb", "240 - mbb", "met - 120"])
def test_while_blind_nothing_depends_on_data_in_the_window(variable, fit, tmp_path):
    blocks = {"Regions": [region | {"Variable": variable} for region in regions()]}
    table = with_data(toy_events(500))
    window = (table["process"] == DATA) & table["mbb"].between(100, 140, inclusive="left")
    outcomes = []
    for events in (table, table[~window], pd.concat([table, table[window]])):
        entry = fit(events, blocks, settings={"blind": (100, 140)})
        outcomes.append((entry, contents(tmp_path / "fit")))
    assert outcomes[0] == outcomes[1] == outcomes[2]
    assert (entry["blinded"], entry["observed"]) == (True, None)
    shown = json.loads((tmp_path / "fit" / "templates.json").read_text())["regions"]["high"]["data"]
    assert [value is None for value in shown] == ([0, 0, 1, 1, 1, 0] if "mbb" in variable else [1] * 6)


def test_unblinding_finds_the_signal_in_the_data_and_all_diagnostics(fit, rebuilt, tmp_path):
    table, options = varied(with_data(toy_events(), strength=2.5))
    asked = dict.fromkeys(("pulls", "ranking", "scan", "limit", "postfit"), True)
    entry = fit(table, unblind=True, settings=asked, **options)
    observed = entry["observed"]
    assert observed["signal_strength"] == pytest.approx(2.5, abs=2 * observed["signal_strength_uncertainty"])
    assert observed["significance"] > 1.5 * entry["asimov_significance_systematics"]
    assert entry["limit"]["observed"] > observed["signal_strength"] > entry["limit"]["expected"][2]
    assert entry["pulls"]["mu"]["value"] == observed["signal_strength"]
    assert "bump" in [row["name"] for row in entry["ranking"][:3]]
    assert min(entry["scan"]["twice_delta_nll"]) == pytest.approx(0, abs=0.05)
    kinds = ["pulls", "ranking", "scan", "limit", "postfit_high", "postfit_low"]
    assert entry["figures"] == [f"figures/{kind}.png" for kind in kinds]
    assert all((tmp_path / "fit" / name).stat().st_size > 5000 for name in entry["figures"])
    assert (
        sum(sum(region["data"]) for region in rebuilt()["observations"]) == (table["process"] == DATA).sum()
    )
