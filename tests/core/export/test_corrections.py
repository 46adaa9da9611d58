import gzip
import json
import re

import correctionlib
import numpy as np
import pandas as pd
import pytest
from correctionlib import schemav2
from hypothesis import given
from hypothesis import strategies as st

from tests.core.model.test_model import STORED, events, random_model
from tests.runs import cli
from vhbb_decorr import (
    ConfigError,
    Model,
    StorageError,
    Transform,
    decorrelate,
    export_correctionlib,
    fit_transform,
)


def evaluator(path):
    return correctionlib.CorrectionSet.from_file(str(path))["transform"]


@given(st.lists(st.integers(1, 5), min_size=1, max_size=4), st.integers(0, 99))
def test_a_transform_of_any_shape_and_range_is_reproduced(tmp_path_factory, shape, seed):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("map") / "map.json"
    axes = [np.sort(rng.normal(size=size)) for size in shape]
    knots = dict(zip(["score", "ρ", "x*y"], axes[:-1], strict=False))
    then = Transform({}, [-9, 0, 9], [-1, 0, 30])
    transform = Transform(knots, axes[-1], rng.normal(0, 5, shape), then)
    export_correctionlib(transform, path)
    schemav2.CorrectionSet.model_validate_json(path.read_bytes())
    score, *columns = rng.normal(size=(len(shape), 200))
    wanted = transform.apply(score, dict(zip(knots, columns, strict=True)))
    assert evaluator(path).evaluate(score, *columns) == pytest.approx(wanted, abs=1e-9)
    assert np.isnan(evaluator(path).evaluate(np.nan, *(float(own[0]) for own in columns)))


def test_a_trained_model_s_map_takes_the_network_s_output_its_group_and_its_fold(tmp_path):
    model, (table, keys) = Model.load(STORED), events()
    said = export_correctionlib(STORED, tmp_path / "map.json.gz")
    assert "score: The network's output before its transforms" in said
    correction = evaluator(tmp_path / "map.json.gz")
    assert [variable.name for variable in correction.inputs] == ["score", "m", "g", "fold"]
    raw = model.without_transforms().score(table, keys)
    found = correction.evaluate(raw, table["m"].to_numpy(), table["g"].to_numpy(), model.fold(keys))
    assert found == pytest.approx(model.score(table, keys), abs=1e-9) and np.abs(found - raw).max() > 0.05
    assert json.loads(gzip.decompress((tmp_path / "map.json.gz").read_bytes()))["schema_version"] == 2


@pytest.mark.filterwarnings("ignore::vhbb_decorr.AnalysisWarning")
@pytest.mark.parametrize(
    ("method", "shape"),
    [("quantile", lambda x: 1 / (1 + np.exp(-6 * x))), ("quantile", np.round), ("ddt", lambda x: 40 * x - 7)],
)
def test_a_flattened_score_s_map_takes_the_score_as_it_was_given(tmp_path, method, shape):
    rng = np.random.default_rng(0)
    label, mass = np.arange(1500) % 2, rng.uniform(50, 200, 1500)
    table = pd.DataFrame({"label": label, "mass": mass, "bdt": shape(rng.normal(label + mass / 100))})
    flat = decorrelate(table, label="label", protect=["mass"], score="bdt", method=method, folds=2)
    flat.model.save(tmp_path / "model")
    done = cli("export", tmp_path / "model", "--out", tmp_path / "map.json")
    assert done.exit_code == 0 and "bdt: Your own score" in done.output
    each = [evaluator(tmp_path / "map.json").evaluate(table["bdt"].to_numpy(), mass, fold) for fold in (0, 1)]
    assert np.choose(flat.model.fold(table), each) == pytest.approx(flat.scores, abs=1e-6)


def test_nothing_is_written_that_cannot_be_right(tmp_path, monkeypatch):
    model = random_model()
    with pytest.raises(ConfigError, match="fits no transform"):
        export_correctionlib(model.without_transforms(), tmp_path / "map.json")
    with pytest.raises(ConfigError, match=r"must end in \.json"):
        export_correctionlib(model, tmp_path / "map.txt")
    with pytest.raises(ConfigError, match="take 4 variables"):
        export_correctionlib(
            Transform(dict.fromkeys("abcd", (0,)), [0], np.zeros([1] * 5)), tmp_path / "map.json"
        )
    monkeypatch.setattr("vhbb_decorr.export.correction_file._blend", lambda *_: "[2]")
    with pytest.raises(StorageError, match="does not reproduce"):
        export_correctionlib(model, tmp_path / "map.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore::vhbb_decorr.AnalysisWarning")
def test_a_map_treats_placeholders_as_its_model_does(tmp_path):
    rng = np.random.default_rng(0)
    label, mass = np.arange(1500) % 2, rng.uniform(50, 200, 1500)
    bdt = np.tanh(rng.normal(label + mass / 100 - 2))
    bdt[:40], mass[30:70] = -99, -999
    table = pd.DataFrame({"label": label, "mass": mass, "bdt": bdt})
    flat = decorrelate(table, label="label", protect=["mass"], score="bdt", folds=2)
    assert flat.model.placeholders == {"bdt": (-99,), "mass": (-999,)}
    export_correctionlib(flat.model, tmp_path / "map.json")
    found = evaluator(tmp_path / "map.json").evaluate(bdt, mass, flat.model.fold(table))
    assert found == pytest.approx(flat.scores, abs=1e-6)


@pytest.mark.parametrize("variables", [1, 2, 3])
def test_a_large_map_is_rounded_to_the_accuracy_that_it_states(tmp_path, monkeypatch, variables):
    monkeypatch.setattr("vhbb_decorr.export.correction_file._LARGEST", 5e5)
    rng = np.random.default_rng(0)
    columns, new = ({name: rng.exponential(size=20_000) for name in "abc"[:variables]} for _ in range(2))
    score = rng.normal(size=20_000)
    transform = fit_transform(score + columns["a"], columns)
    said = export_correctionlib(transform, tmp_path / "map.json")
    accuracy = float(re.search(r"within (\S+)\.$", said)[1])
    correction = evaluator(tmp_path / "map.json")
    found, wanted = (
        correction.evaluate(score + new["a"], *new.values()),
        transform.apply(score + new["a"], new),
    )
    assert (
        1e-7 < np.abs(found - wanted).max() < accuracy <= 1e-3 and f"{accuracy:.0e}" in correction.description
    )
    assert np.abs(found - wanted)[wanted > 0.999].max() < 3e-5  # which is 3% of the efficiency there
    if variables == 2:
        schemav2.CorrectionSet.model_validate_json((tmp_path / "map.json").read_bytes())
        assert "within" not in export_correctionlib(transform, tmp_path / "exact.json", exact=True)
        assert (tmp_path / "exact.json").stat().st_size > 15 * (tmp_path / "map.json").stat().st_size
