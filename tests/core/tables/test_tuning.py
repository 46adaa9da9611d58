import numpy as np
import pytest

from vhbb_decorr import AnalysisWarning, TrainingData, TrainingSettings, decorrelate
from vhbb_decorr.methods.recipe import resolve
from vhbb_decorr.training import learning
from vhbb_decorr.training.tuning import attempts


def tuned(rows=20_000, weights=None, **given):
    columns = {"m": np.arange(rows, dtype=float)}
    data = TrainingData.from_columns(
        columns, inputs=["m"], protect=["m"], labels=np.arange(rows) % 2, weights=weights
    )
    return attempts(data, TrainingSettings(**given))


def test_what_the_user_set_is_never_changed():
    given = {
        "lam": 0.3,
        "steps": 77,
        "batch_size": 64,
        "learning_rate": 0.1,
        "shrinkage": 0.0,
        "weight_decay": 1,
    }
    assert tuned(**given) == [TrainingSettings(**given)]
    assert tuned(schedule="paper") == [TrainingSettings(schedule="paper")]
    assert {attempt.lam for attempt in tuned(lam=2)} == {2}
    assert {attempt.lam for attempt in tuned(target_flatness=100)} == {None}


def test_shrinkage_follows_the_effective_size_and_lam_the_transform():
    heavy_few = np.where(np.arange(400_000) < 20_000, 1, 1e-9)
    assert tuned(400_000)[0].shrinkage < tuned()[0].shrinkage == tuned(400_000, heavy_few)[0].shrinkage
    assert tuned(method="mind")[0].lam == resolve("mind").lam == pytest.approx(10 * tuned()[0].lam)
    assert tuned(method="quantile")[0].lam is None


def test_an_emptied_network_is_trained_again_and_the_user_told(toy, monkeypatch):
    def too_strict_at_first(data, settings):
        good = attempts(data, settings)[0]
        return [good.model_copy(update={"shrinkage": 0.99, "learning_rate": 0.1}), good]

    monkeypatch.setattr(learning, "attempts", too_strict_at_first)
    with pytest.warns(AnalysisWarning, match="learnt nothing at shrinkage = 0.99"):
        result = decorrelate(toy().drop(columns="bdt"), label="label", protect="mass", steps=400, folds=2)
    assert result.results["auc"] > 0.75
