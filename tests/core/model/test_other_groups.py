"""Collision data may hold a value of the group column that the simulation lacks."""

import numpy as np
import pandas as pd
import pytest
import uproot

from tests.core.api.toy_search import CONFIG, Flat, fileset
from tests.core.selection.toys import client  # noqa: F401
from tests.runs import undertrained
from vhbb_decorr import Analysis, AnalysisWarning


@undertrained
def test_a_run_goes_on_without_data_events_of_another_group(client, tmp_path):  # noqa: F811
    files = fileset(tmp_path)
    with uproot.open(tmp_path / "d.root") as file:
        data = file["jets"].arrays(library="np")
    data["tags"][:7], data["msd"][:7] = 3, 60
    with uproot.recreate(tmp_path / "d.root") as file:
        file.mktree("jets", {name: values.dtype for name, values in data.items()}).extend(data)
    training = CONFIG["training"] | {"group": "tags", "method": "plain", "split": "third"}
    config = CONFIG | {"processor": Flat, "training": training}
    analysis = Analysis(tmp_path / "out", config, scheduler=client.scheduler.address)
    with pytest.warns(AnalysisWarning) as caught:
        results = analysis.run(files, categories=2, unblind=True, report=False)
    assert any("plain: some collision events have tags = 3" in str(own.message) for own in caught)
    assert results["analyses"]["plain"]["asimov_significance"] > 1
    scores = pd.read_parquet(tmp_path / "out/scores/plain.parquet")
    assert (
        np.array_equal(scores["category"] == -1, scores["score"].isna()) and scores["score"].isna().sum() == 7
    )
