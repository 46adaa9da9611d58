"""`--background` through the commands, for an analysis in another mass."""

import json
import shutil

import pytest

from tests.core.api.toy_search import CONFIG, Flat
from tests.core.selection.toys import client  # noqa: F401
from tests.runs import cli, undertrained
from vhbb_decorr import Analysis, ConfigError

pytestmark = [undertrained, pytest.mark.filterwarnings("ignore::vhbb_decorr.AnalysisWarning")]
SEARCH = CONFIG | {"processor": Flat, "fit": CONFIG["fit"] | {"blind": [110, 140]}}


@pytest.fixture(scope="module")
def done(files, client, tmp_path_factory):  # noqa: F811
    folder = tmp_path_factory.mktemp("done")
    analysis = Analysis(folder, SEARCH, scheduler=client)
    analysis.run(files, method="quantile", categories=3, background="data", transfer_order=2, report=False)
    return folder


def test_a_fit_from_data_is_added_and_follows_later_commands(done, tmp_path):
    folder = shutil.copytree(done, tmp_path / "run")
    analysis, edges = Analysis(folder), folder / "models/quantile/categories.json"
    first, chosen = analysis.results()["analyses"], edges.read_text()
    assert list(first) == ["quantile", "quantile@data"]
    assert first["quantile@data"].keys() == first["quantile"].keys()

    analysis.score()
    assert edges.read_text() == chosen
    shown = cli("fit", folder, "--background", "pooled", "--unblind")
    assert shown.exit_code == 0 and "quantile@data takes its background from data" in " ".join(
        shown.output.split()
    )
    later = analysis.results()["analyses"]
    assert all(later[f"quantile{end}"]["observed"] for end in ("", "@data", "@pooled"))
    assert later["quantile@data"]["background_model"]["transfer_order"] == 2

    shutil.rmtree(folder / "fits/quantile@pooled")
    templated = analysis.fit("quantile", categories=3)["analyses"]
    assert list(templated) == ["quantile"] and edges.read_text() != chosen
    again = analysis.fit("quantile@data", transfer_order=2)["analyses"]["quantile@data"]
    assert again["asimov_significance"] < 1.02 * first["quantile@data"]["asimov_significance"]


def test_a_saved_model_a_signal_and_data_are_enough(done, files, client, tmp_path):  # noqa: F811
    analysis = Analysis(tmp_path, SEARCH, scheduler=client)
    few, model = {name: own for name, own in files.items() if name != "qcd"}, done / "models/quantile"
    for background in (None, "pooled"):
        with pytest.raises(ConfigError, match="--background data"):
            analysis.run(few, model=model, background=background)
    assert not (tmp_path / "events").exists()

    (entry,) = analysis.run(few, model=model, background="data")["analyses"].values()
    assert entry["blinded"] and entry["background_model"]["asimov_from"] == "sidebands"
    regions = json.loads((tmp_path / "fits/quantile@data/templates.json").read_text())["regions"]
    assert [count is None for count in regions["cat1"]["data"]] == [index in (4, 5) for index in range(10)]
    assert "one free mass spectrum" in (tmp_path / "report.html").read_text(encoding="utf-8")

    (opened,) = analysis.fit(unblind=True)["analyses"].values()
    observed = opened["observed"]
    assert observed["signal_strength"] < 3 * (opened["signal_strength_uncertainty"]) and not opened["blinded"]
