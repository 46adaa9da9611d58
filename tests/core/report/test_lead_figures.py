"""The figures of single events, and when a report is written anew."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from sklearn.metrics import roc_auc_score

from tests.conftest import ROOT
from tests.runs import command, snapshot, undertrained
from vhbb_decorr import Analysis, Model, decorrelate
from vhbb_decorr.foundation.documents import plain
from vhbb_decorr.model.classifier import held_out_scores
from vhbb_decorr.pipeline.directory.rundir import RunDirectory
from vhbb_decorr.pipeline.presenting.report_content import _each_figure_once, compose
from vhbb_decorr.pipeline.run import Run, stage_config
from vhbb_decorr.report.figures.drawing import Plate
from vhbb_decorr.report.figures.held_out import HeldOut, importance, scores_of
from vhbb_decorr.report.recommendation import Findings
from vhbb_decorr.statistics.results import Result

pytestmark = undertrained
NAME = "mind+quantile"


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(ROOT / "tests/fixtures/run_v1_blinded", tmp_path / "run")


def page_of(folder, *dropped):
    directory, results = RunDirectory(folder), dict(Analysis(folder).results())
    results["analyses"] = {name: own for name, own in results["analyses"].items() if name not in dropped}
    return compose(Run.of(directory, stage_config(directory, None)), results, set(), "")[0]


def drawn(page):
    blocks = [page.picture, *(block for section in page.sections for block in section.blocks)]
    return {block.name: plain(block.panels) for block in blocks if isinstance(block, Plate)}


def two_groups(count=40_000):
    """The groups differ in their masses, and in how well and on what scale their score separates."""
    rng = np.random.default_rng(0)
    group, is_signal = rng.integers(2, size=(2, count))
    mass, weights = rng.normal(4 + 2 * group), rng.choice([-0.2, 1, 2], count)
    score = rng.normal(is_signal * (0.3 + 2 * group) + 10 * group)
    table = pd.DataFrame({"process": np.where(is_signal, "s", "b"), "g": group, "m": mass})
    return HeldOut.of(table, "s", weights, "g", score)


def test_a_flat_score_follows_the_grey_shape_and_one_that_uses_the_mass_does_not():
    flat = two_groups()
    peaked = replace(flat, score=-np.abs(flat.table["m"].to_numpy() - 5))
    for events, follows in (flat, True), (peaked, False):
        found = events.after_cut(0.4, "m", np.linspace(2, 7, 11))
        assert found["signal_efficiency"] == pytest.approx(0.4, abs=0.001)
        assert (np.sum((found["selected"] - found["flat"]) ** 2 / (1 + found["variances"])) < 25) == follows


def test_the_roc_curve_is_that_of_a_cut_in_each_group():
    events = two_groups()
    events = replace(events, weights=np.abs(events.weights))
    curve, cut = events.roc(), events.after_cut(0.4, "m", [0, 10])
    assert np.interp(0.4, curve["signal"], curve["background"]) == pytest.approx(
        cut["background_efficiency"], 0.01
    )
    assert 1 - np.trapezoid([0, *curve["background"]], [0, *curve["signal"]]) == pytest.approx(
        curve["auc"], 0.01
    )
    one = events.take(np.flatnonzero(events.group == 0))
    assert one.auc() == pytest.approx(roc_auc_score(one.is_signal, one.score, sample_weight=one.weights))


def test_shuffling_finds_the_input_that_matters_and_moves_no_row_to_another_fold():
    rng = np.random.default_rng(0)
    label = rng.integers(2, size=4000)
    table = pd.DataFrame({"label": label, "x": rng.normal(2 * label), "m": rng.uniform(size=4000)})
    result = decorrelate(table, label="label", protect="m", score="x")
    np.testing.assert_array_equal(scores_of(result.model, table), result.scores)
    folds = result.model.fold(table)
    for fold in np.unique(folds):  # each row is scored as if it were the first of its fold
        own = table[folds == fold]
        assert np.ptp(scores_of(result.model, own, own.assign(x=1.0, m=0.5))) == 0
    assert np.ptp(scores_of(result.model, table, table.assign(x=1.0, m=0.5))) > 0

    events = HeldOut.of(table.assign(process=label), 1, np.ones(4000), None, result.scores)
    ((lost, noise),) = importance(result.model, events).values()
    assert lost == pytest.approx(result.results["auc"] - 0.5, abs=0.03) and 0 < noise < 0.02


def test_the_picture_has_the_scores_of_the_fit_and_says_what_came_before(stored):
    model, events = Model.load(stored / "models" / NAME), Analysis(stored).events()
    np.testing.assert_array_equal(scores_of(model, events), held_out_scores(model, events)["score"])
    picture = page_of(stored).picture
    assert [panel["title"] for panel in picture.panels] == [
        "Before: penalty only, no transform",
        f"After: {NAME}",
    ]
    assert "a plain classifier may sculpt more" in picture.caption
    assert all(panel["note"].startswith("keeps 40% of the signal") for panel in picture.panels)

    for name, seed in ("a", 1), ("b", 0):
        folder = shutil.copytree(stored / "models" / NAME, stored / "models" / name)
        replace(model.without_transforms(), info=model.info | {"lam": 0, "seed": seed}).save(folder)
    assert page_of(stored).picture.panels[0]["title"] == "Before: b"


def test_collision_data_reach_no_figure_of_single_events(stored):
    before = drawn(page_of(stored))
    (path,) = stored.glob("events/*-0000000300.parquet")
    table = pq.read_table(path)
    assert set(table["process"].to_pylist()) == {"data"}
    moved = pa.array(np.full(len(table), 125), table["mbb"].type)
    pq.write_table(table.set_column(table.column_names.index("mbb"), "mbb", moved), path)
    assert drawn(page_of(stored)) == before and "input_importance" in before


def test_without_events_or_a_classifier_the_picture_is_from_the_templates(stored):
    (panel,) = page_of(stored, NAME).picture.panels
    regions = json.loads((stored / "fits/cuts_optimised/templates.json").read_text())["regions"].values()
    total = np.sum([region["processes"]["Zjets"]["values"] for region in regions], axis=0)
    np.testing.assert_allclose(panel["selected"][:-1], total[:-1] / total.sum())

    shutil.rmtree(stored / "events")
    page = page_of(stored)
    assert "2jet_cat2, 3jet_cat2" in page.picture.caption and "left out" in page.sections[0].blocks[0]


def test_two_fits_of_one_model_do_not_draw_the_same_figure_twice():
    one, other = [{"p_value": 1}], [{"p_value": 0}]
    entry = Result(
        kind="classifier", efficiency_against_mass={"tight": {"edges": [1]}}, sideband_flatness=one
    )
    twin = entry.but(
        background="data", efficiency_against_mass={"cat2": {"edges": [1]}}, sideband_flatness=other
    )
    found = dict(_each_figure_once(Findings({"a": entry, "a@data": twin, "b": entry}), None))
    assert found == {"a": entry, "a@data": twin.but(efficiency_against_mass=None), "b": entry}


def test_a_report_is_written_anew_only_if_something_has_changed(stored):
    report = Analysis(stored).report()
    written = snapshot(stored, "report.html", "figures/*")
    done = command("report", stored, prelude="import sys; sys.modules['matplotlib'] = None")
    assert done.returncode == 0, done.stderr
    assert snapshot(stored, "report.html", "figures/*") == written

    assert "data:image/png" in Analysis(stored)._repr_html_()

    (stored / "figures/roc_curve.pdf").unlink()
    Analysis(stored).report()
    assert (stored / "figures/roc_curve.pdf").exists()
    report.write_text("")
    assert NAME in Analysis(stored).report().read_text(encoding="utf-8")
    assert "bootstrap: 77" in Analysis(stored, {"fit": {"bootstrap": 77}}).report().read_text(
        encoding="utf-8"
    )
