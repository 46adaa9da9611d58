import numpy as np
import pytest

from vhbb_decorr import AnalysisWarning, TrainingData, TrainingSettings, decorrelate
from vhbb_decorr.methods.recipe import resolve
from vhbb_decorr.model.identity import Split
from vhbb_decorr.training import learning
from vhbb_decorr.training.event_split import split_events
from vhbb_decorr.training.tuning import attempts


def tuned(rows=20_000, weights=None, inputs=1, **given):
    columns = {f"x{index}": np.arange(rows, dtype=float) for index in range(inputs)}
    data = TrainingData.from_columns(
        columns, inputs=list(columns), protect=["x0"], labels=np.arange(rows) % 2, weights=weights
    )
    return attempts(data, TrainingSettings(**given))


def test_what_the_user_set_is_never_changed():
    given = {"lam": 0.3, "steps": 77, "batch_size": 64, "learning_rate": 0.1, "shrinkage": 0.0}
    given |= {"weight_decay": 1, "trees": 0, "folds": 2, "options": {"mind": {"hidden": (5,)}}}
    assert tuned(**given) == [TrainingSettings(**given)]
    assert {attempt.lam for attempt in tuned(lam=2)} == {2}
    assert {attempt.lam for attempt in tuned(target_flatness=100)} == {None}


@pytest.mark.parametrize("given", [{"schedule": "paper"}, {"tuned": False}, {"method": "mind"}], ids=str)
def test_the_papers_methods_and_schedule_are_not_tuned(given):
    assert tuned(**given) == [TrainingSettings(**given)]


def test_shrinkage_follows_the_effective_size_and_lam_the_transform():
    heavy_few = np.where(np.arange(100_000) < 5000, 1, 1e-9)
    small, large = tuned(5000, inputs=20)[0], tuned(100_000, inputs=20)[0]
    assert large.shrinkage < small.shrinkage == tuned(100_000, heavy_few, inputs=20)[0].shrinkage
    assert tuned(method="mind", tuned=True)[0].lam == resolve("mind").lam == pytest.approx(10 * small.lam)
    assert small.lam < large.lam < resolve("mind").lam
    assert tuned(method="quantile")[0].lam is None


def test_there_are_no_trees_where_the_user_relies_on_the_penalty():
    found = [tuned(**given)[0].trees for given in ({}, {"per_process": True}, {"target_flatness": 100})]
    assert found == [400, None, None]


def test_folds_are_paired_where_there_is_background_to_calibrate_on():
    found = [tuned(rows, **given)[0] for rows, given in [(2000, {}), (600, {}), (20_000, {"folds": 4})]]
    assert [(each.folds, bool(each.paired)) for each in found] == [(10, True), (5, False), (4, False)]


def test_a_single_network_leaves_out_a_fifth_to_calibrate_on(toy):
    table = toy()
    data = TrainingData.from_columns(table, inputs=["shape"], protect=["mass"], labels=table["label"])
    settings = attempts(data, TrainingSettings(split="none"))[0]
    (part,) = split_events(data, Split.of("none", 1), paired=settings.paired)
    assert len(part.calibration) == pytest.approx(1200, rel=0.1) and not len(part.held_out)
    assert sorted([*part.train, *part.calibration]) == list(range(6000))


def test_an_emptied_network_is_trained_again_and_the_user_told(toy, monkeypatch):
    def too_strict_at_first(data, settings):
        good = attempts(data, settings)[0]
        return [good.model_copy(update={"shrinkage": 0.99, "learning_rate": 0.1}), good]

    monkeypatch.setattr(learning, "attempts", too_strict_at_first)
    with pytest.warns(AnalysisWarning, match="learnt nothing at shrinkage = 0.99"):
        result = decorrelate(
            toy().drop(columns="bdt"), label="label", protect="mass", steps=400, folds=2, trees=0
        )
    assert result.results["auc"] > 0.75
