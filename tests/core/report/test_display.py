"""Results and models in a notebook."""

import copy
import io
import json
import pickle
import shutil
from dataclasses import replace

import pandas as pd
import pytest
import ruamel.yaml
import yaml

from tests.conftest import ROOT
from vhbb_decorr import Analysis, Classifier, decorrelate
from vhbb_decorr.pipeline.directory.rundir import RunDirectory
from vhbb_decorr.pipeline.presenting import overview

STORED = ROOT / "tests/fixtures/run_v1_blinded"
MARKUP = "<script>x</script>"


@pytest.fixture
def content():
    return json.loads((STORED / "results.json").read_text(encoding="utf-8")) | {"warnings": [MARKUP]}


def test_results_are_a_plain_dict_to_a_program(content):
    results = Analysis(STORED).results()
    results["warnings"] = content["warnings"]
    assert isinstance(results, dict) and results == content and str(results) == str(content)
    assert json.dumps(results) == json.dumps(content)
    assert b"vhbb" not in pickle.dumps(results) and pickle.loads(pickle.dumps(results)) == content
    assert copy.deepcopy(results) == content
    small = type(results)(a=[1])
    assert yaml.safe_dump(small) == yaml.dump(small) == "a:\n- 1\n"
    for kind in "rt", "safe":
        ruamel.yaml.YAML(typ=kind).dump(small, stream := io.StringIO())
        assert yaml.safe_load(stream.getvalue()) == small


def test_results_show_their_answer_and_escape_text(content, tmp_path):
    shutil.copy(STORED / "results.json", tmp_path)  # nothing else is needed
    results = overview.displayed(RunDirectory(tmp_path), content)
    value = f"{content['analyses']['mind+quantile']['asimov_significance_systematics']:.2f}σ"
    assert value in repr(results) and len(repr(results)) < 500
    html = results._repr_html_()
    assert value in html and "&lt;script&gt;" in html and MARKUP not in html
    assert "&lt;b&gt;" in Analysis(tmp_path / "<b>")._repr_html_()


def test_a_score_without_a_folder_shows_its_picture():
    table = pd.read_csv(ROOT / "tests/fixtures/tables/table.csv").rename(columns={"mass": MARKUP})
    result = decorrelate(table, label="label", protect=MARKUP, score="bdt")
    html = result._repr_html_()
    assert "AUC" in repr(result) and pickle.loads(pickle.dumps(result))._repr_html_() == html
    assert f"{result.results['auc']:.3f}" in html and "data:image/png" in html and MARKUP not in html


def test_a_classifier_shows_its_facts():
    classifier = Classifier.load(STORED / "models/mind+quantile")
    model = replace(classifier.model, protected=(MARKUP,))
    assert "λ = 5" in repr(model) and "2 categories" in repr(classifier) and len(repr(classifier)) < 200
    for html in model._repr_html_(), Classifier(model, None)._repr_html_():
        assert "&lt;script&gt;" in html and MARKUP not in html and "dr_bb" in html
    assert f"{classifier.categories.thresholds[2][0][1]:.3g}" in classifier._repr_html_()
    assert "nothing" in repr(replace(model.without_transforms(), info={"lam": 0}))
