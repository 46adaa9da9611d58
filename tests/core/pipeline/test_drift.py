"""A command that does not use what its user has written says so."""

import json
import shutil
import warnings

import pytest

from tests.runs import QUICK, small_fileset
from vhbb_decorr import Analysis, AnalysisWarning

STORED = QUICK | {"systematics": [{"name": "lumi", "type": "normalisation", "up": 0.1}]}


@pytest.fixture
def files(finished, reference, tmp_path):
    config, fileset = tmp_path / "config.yml", tmp_path / "fileset.json"
    config.write_text(json.dumps(STORED))
    fileset.write_text(json.dumps(small_fileset(reference)))
    with pytest.warns(
        AnalysisWarning, match=r"Since the fit of cuts_atlas, cuts_paper, mind, systematics was"
    ):
        Analysis(finished.directory, config).select(fileset)
    shutil.rmtree(finished.directory / "fits")
    return finished.directory, config, fileset


def said(call, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AnalysisWarning)
        call(*arguments)
    return " ".join(str(own.message) for own in caught)


def test_an_edit_that_is_not_used_is_named_and_a_comment_is_no_edit(files):
    directory, config, fileset = files
    opened = Analysis(directory, config)
    config.write_text(f"# tidied\n{config.read_text()}")
    assert not said(Analysis(directory).score)
    config.write_text(json.dumps(STORED | {"fit": {"blind": [60, 170]}}))
    assert "config.yml has changed since it was stored" in said(Analysis(directory).score)
    assert "config.yml has changed since it was read" in said(opened.score)
    assert not said(Analysis(directory, config).score)
    fileset.write_text(fileset.read_text().replace('"xsec": ', '"xsec": 1'))
    assert "fileset.json has changed" in said(Analysis(directory, config).score)
    fileset.unlink()
    assert not said(Analysis(directory, config).score)


def test_settings_that_stay_or_go_unasked_are_named(files):
    directory, config, _ = files
    config.write_text(json.dumps(QUICK))
    assert "no longer has 'systematics'" in said(Analysis(directory, config).score)
    assert "fit.bootstrap no longer holds" in said(Analysis(directory, {"fit": {"limit": True}}).score)


def test_a_forgotten_config_is_named_once(files):
    directory, config, fileset = files
    assert f"was made with {config}" in said(Analysis(directory).select, fileset)
    assert "was made with" not in said(Analysis(directory).select, fileset)


@pytest.mark.filterwarnings("ignore::vhbb_decorr.AnalysisWarning")
def test_a_fit_takes_another_number_of_categories_from_its_config(finished):
    found = Analysis(finished.directory, {"categories": {"count": 3}}).fit(["mind"])
    assert found["analyses"]["mind"]["categories"] == 3
