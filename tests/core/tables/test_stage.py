import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from click.testing import CliRunner
from filelock import FileLock
from scipy.stats import ks_2samp
from sklearn.metrics import roc_auc_score

from vhbb_decorr import AnalysisWarning, ConfigError, InputError, Model, StorageError, decorrelate
from vhbb_decorr.cli.main import main
from vhbb_decorr.pipeline.directory.rundir import RunDirectory

FIXTURE = Path(__file__).parents[2] / "fixtures" / "tables"
GIVEN = {"label": "label", "protect": "mass", "score": "bdt"}
QUICK = {"label": "label", "protect": "mass", "steps": 400, "folds": 2}
NAME = "mind+quantile"


def command(*words):
    return CliRunner().invoke(main, list(map(str, words)))


def sculpting(table, score):
    background = table["label"] == 0
    passing = background & (score > np.quantile(score[background], 0.75))
    return ks_2samp(table["mass"][passing], table["mass"][background]).statistic


@pytest.fixture(scope="module")
def trained(toy, tmp_path_factory):
    """A spreadsheet's file, sorted by label, with an index and a constant."""
    folder = tmp_path_factory.mktemp("table")
    table = toy().drop(columns="bdt").assign(**{"<b>n</b>": range(6000), "year": 2018})
    (folder / "t.csv").write_text("Events\n" + table.to_csv(sep=";", decimal=",", index=False), "utf-8-sig")
    flags = [word for key, value in QUICK.items() for word in (f"--{key}", value)]
    result = command("decorrelate", folder / "t.csv", *flags, "--out", folder / "out")
    assert result.exit_code == 0, result.output
    return table, folder / "out", result


def test_the_command_writes_flat_scores_in_row_order(trained):
    table, out, result = trained
    score = pd.read_parquet(out / "scores" / f"{NAME}.parquet")["score"]
    results = json.loads((out / "results.json").read_text())
    entry = results["analyses"][NAME]
    assert results["format_version"] == 1
    assert 0.75 < entry["auc"] == pytest.approx(roc_auc_score(table["label"], score))
    assert sculpting(table, score) < 0.06
    assert entry["verdict"]["level"] in ("flat", "residual")  # on so few rows, the seed and the CPU decide
    assert entry["features"] == ["jets", "mass", "shape"]
    assert entry["left_out"] == {"<b>n</b>": "looks like an index", "year": "is constant"}
    assert "WARNING: Not used as features: '<b>n</b>' looks like an index" in result.stderr
    assert f"AUC {entry['auc']:.3f}" in result.stdout


def test_the_report_has_its_figures_and_escapes_names(trained):
    page = (trained[1] / "report.html").read_text()
    assert "&lt;b&gt;n&lt;/b&gt;" in page
    assert "<b>" not in page
    for kind in "shapes", "efficiency", "training":
        assert f'id="{kind}_{NAME}"' in page
        assert (trained[1] / "figures" / f"{kind}_{NAME}.pdf").stat().st_size > 1000


def test_neither_format_nor_order_changes_a_score(trained):
    table, out, _ = trained
    shuffled = table[["shape", "label", "mass", "jets"]].sample(frac=1, random_state=0)
    stored = pd.read_parquet(out / "scores" / f"{NAME}.parquet")["score"].to_numpy()
    np.testing.assert_array_equal(decorrelate(shuffled, **QUICK).scores, stored[shuffled.index])
    part = shuffled[:500].drop(columns="label")
    applied = decorrelate(part.astype(np.float32), model=out / "models" / NAME)
    np.testing.assert_allclose(applied.scores, stored[part.index], atol=1e-4)
    assert "auc" not in applied.results


def test_a_network_never_scores_rows_that_it_learnt(toy):
    # Labels are random and each row stands four times, so any separation would be memory.
    table = toy(200).assign(label=np.random.default_rng(0).integers(2, size=200))
    memorising = QUICK | {"features": ["jets", "mass", "shape"], "shrinkage": 0, "steps": 1000, "lam": 0}
    with pytest.warns(AnalysisWarning) as caught:
        result = decorrelate(pd.concat([table] * 4), batch_size=512, **memorising)
    assert min(check["train_against_test"]["auc_train"] for check in result.model.info["checks"]) > 0.9
    assert result.results["auc"] < 0.6
    assert any("Only 200 of the 800 rows differ" in str(warning.message) for warning in caught)


def test_a_saved_model_is_judged_on_another_table_and_exported(trained, toy, tmp_path):
    new, model = toy(3000, seed=4), trained[1] / "models" / NAME
    new.to_parquet(tmp_path / "new.parquet")
    result = command(
        "decorrelate", tmp_path / "new.parquet", "--model", model, "--label", "label", "--out", tmp_path
    )
    assert result.exit_code == 0, result.output
    scores = pd.read_parquet(tmp_path / "scores" / f"{NAME}.parquet")
    assert f"AUC {roc_auc_score(new['label'], scores['score']):.3f}" in result.stdout
    assert command("export", model, "--out", tmp_path / "m.onnx").exit_code == 0
    session = onnxruntime.InferenceSession(str(tmp_path / "m.onnx"))
    score, fold = session.run(None, {name: new[name].to_numpy(float) for name in ("jets", "mass", "shape")})
    np.testing.assert_allclose(score, scores["score"], atol=1e-4, rtol=0)
    np.testing.assert_array_equal(fold, scores["fold"])


@pytest.mark.parametrize(
    "change", [lambda s: s, lambda s: 1e6 * s - 5e5, lambda s: np.log(s + 1e-300), lambda s: s**4]
)
def test_a_given_score_of_any_range_is_flattened(toy, change):
    table = toy(20_000)
    result = decorrelate(table.assign(bdt=change(table["bdt"])), **GIVEN)
    assert result.results["original"]["verdict"]["level"] == "sculpted"
    assert sculpting(table, result.scores) < 0.03
    assert result.results["auc"] > 0.72


def test_several_protected_columns_and_signed_weights(toy):
    table = toy(30_000).assign(
        w=np.random.default_rng(0).choice([2, 1, -0.5], 30_000), jets=lambda t: t["jets"] > 2
    )
    table["bdt"] *= 1 + table["jets"]
    results = decorrelate(
        table, **GIVEN | {"protect": ["mass", "jets"]}, discrete=["jets"], weight="w"
    ).results
    assert all(results["inverse_jsd"][name] > 200 for name in ("mass", "jets"))
    assert all(results["original"]["inverse_jsd"][name] < 50 for name in ("mass", "jets"))
    assert results["asimov_significance"] > 0


def test_with_ids_a_varied_row_keeps_its_fold(toy, tmp_path):
    table = toy(2000).assign(event=np.arange(2000) + 2**60)
    model = decorrelate(table, **GIVEN, identity="event").model
    varied = decorrelate(table.assign(mass=table["mass"] * (1 + 1e-6)), model=model).scores
    np.testing.assert_allclose(varied, decorrelate(table, model=model).scores, atol=1e-3)


def test_flattening_needs_no_tensorflow():
    code = (
        "import sys, numpy, pandas, vhbb_decorr\n"
        "table = pandas.DataFrame(numpy.random.default_rng(0).normal(size=(500, 2)), columns=['m', 's'])\n"
        "vhbb_decorr.decorrelate(table.assign(y=table.index % 2), label='y', protect='m', score='s')\n"
        "sys.exit('tensorflow' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_stored_folder_gives_its_scores_and_takes_another_result(toy, tmp_path):
    out = shutil.copytree(FIXTURE / "out", tmp_path / "out")
    stored = pd.read_parquet(out / "scores" / "quantile.parquet")
    table = pd.read_csv(FIXTURE / "table.csv", dtype=str).astype(float)
    with pytest.raises(ConfigError, match="Give --name"):
        decorrelate(table, out, model=out / "models" / "quantile")
    decorrelate(FIXTURE / "table.csv", out, model=out / "models" / "quantile", name="again")
    again = pd.read_parquet(out / "scores" / "again.parquet")
    pd.testing.assert_frame_equal(again.drop(columns=["source", "row"]), stored, atol=1e-6)
    assert list(json.loads((out / "results.json").read_text())["analyses"]) == ["quantile", "again"]
    assert "bdt, as given" in (out / "report.html").read_text()


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("run.json", "{}", "is the run directory of an analysis"),
        ("results.json", '{"format_version": 1}', "'results.json' would be overwritten"),
        ("results.json", "mine", "'results.json' would be overwritten"),
        ("figures/mine.png", "", "'figures' would be overwritten"),
        ("results.json", '{"format_version": 2, "kind": "table"}', "Upgrade"),
    ],
)
def test_other_folders_are_left_alone(toy, tmp_path, file, content, message):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text(content)
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(StorageError, match=message):
        decorrelate(toy(500), tmp_path, **GIVEN)
    assert (sorted(tmp_path.rglob("*")), (tmp_path / file).read_text()) == (before, content)


def test_an_analysis_and_a_second_command_are_kept_out(toy, tmp_path):
    out = shutil.copytree(FIXTURE / "out", tmp_path / "out")
    with pytest.raises(StorageError, match="would be overwritten"), RunDirectory(out).locked(create=True):
        pass
    with FileLock(out / ".lock"), pytest.raises(StorageError, match="another command"):
        decorrelate(toy(500), out, **GIVEN)


def test_a_full_disk_leaves_the_earlier_result(toy, tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    out = shutil.copytree(FIXTURE / "out", tmp_path / "out")
    monkeypatch.setattr(pd.DataFrame, "to_parquet", full)
    with pytest.raises(StorageError, match="No space left"):
        decorrelate(toy(500), out, **GIVEN)
    for file in "results.json", "models/quantile/model.json", "scores/quantile.parquet":
        assert (out / file).read_bytes() == (FIXTURE / "out" / file).read_bytes()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"features": ["shape", "label"]}, ConfigError, "'label' is the label, so it cannot be a feature"),
        ({"features": ["shape"], "weight": "shape"}, ConfigError, "'shape' is the weight"),
        ({"protect": None}, ConfigError, "--protect"),
        ({"protect": "year"}, InputError, "'year': is the same in all background rows"),
        ({"protect": "kind"}, InputError, "'kind': holds text"),
        ({"weight": "minus"}, InputError, "'minus': the signal's weights sum to -"),
        ({"identity": "shape"}, InputError, "'shape', row 0 .*whole number"),
        ({"discrete": ["jets"]}, InputError, "is not protected"),
        ({"split": "third"}, ConfigError, "without a held-out score"),
        ({"stpes": 3}, ConfigError, "Did you mean 'steps'"),
        ({"name": "../up"}, ConfigError, "cannot name"),
        ({"score": "bdt", "method": "mind"}, ConfigError, "must be a transform"),
        ({"score": "bdt", "lam": 1}, ConfigError, "leave out 'lam'"),
        ({"model": FIXTURE / "out" / "models" / "quantile"}, ConfigError, "leave out --protect"),
    ],
)
def test_mistakes(toy, options, error, message):
    table = toy(200).assign(year=2018, kind="a", minus=-1.0)
    with pytest.raises(error, match=message):
        decorrelate(table, **{"label": "label", "protect": "mass"} | options)


def test_a_gap_ends_the_command_with_one_message_and_no_folder(toy, tmp_path):
    table = toy(200)
    table.loc[41, "shape"] = np.nan
    table.to_csv(tmp_path / "t.csv", index=False)
    result = command(
        "decorrelate", tmp_path / "t.csv", "--label", "label", "--protect", "mass", "--out", tmp_path / "o"
    )
    assert result.exit_code == 1
    assert result.output.startswith(
        f"Error: {tmp_path / 't.csv'}, column 'shape', line 43 (data row 42): the value is"
    )
    assert not (tmp_path / "o").exists()


def test_the_config_gives_settings_and_options_override_it(toy, tmp_path):
    toy(2000).to_parquet(tmp_path / "t.parquet")
    (tmp_path / "c.yml").write_text(
        "training: {protect: [mass], folds: 4, options: {quantile: {bandwidth: 0.02}}}"
    )
    flags = "--label", "label", "--score", "bdt", "--folds", 3, "--config", tmp_path / "c.yml"
    result = command("decorrelate", tmp_path / "t.parquet", *flags, "--out", tmp_path)
    assert result.exit_code == 0, result.output
    model = Model.load(tmp_path / "models" / "quantile")
    assert (model.split.folds, model.info["options"]["quantile"]["bandwidth"]) == (3, 0.02)


def test_the_defaults_on_a_small_real_table(real_file):
    results = decorrelate(real_file("uci_higgs_subset.csv"), label="label", protect="m_bb", folds=2).results
    assert len(results["features"]) == 28
    assert results["auc"] > 0.72
    assert results["inverse_jsd"]["m_bb"] > 100


def test_a_table_in_other_units_than_the_model_is_refused(toy):
    model, new = decorrelate(toy(2000), **GIVEN).model, toy(500, seed=1).drop(columns="label")
    assert decorrelate(new, model=model).results["warnings"] == []
    for factor in 1000, 0.001:
        with pytest.raises(InputError, match=r"'mass' is typically .* other units"):
            decorrelate(new.assign(mass=new["mass"] * factor), model=model)
    with pytest.warns(AnalysisWarning, match="Check its units"):
        decorrelate(new.assign(mass=new["mass"] + 2000), model=model)
    with pytest.warns(AnalysisWarning, match="'mass' holds -999, which looks like a placeholder"):
        decorrelate(new.assign(mass=new["mass"].mask(new.index < 300, -999)), model=model)
