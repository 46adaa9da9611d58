"""Scoring inside somebody's own code: awkward arrays, mappings, missing values and jagged objects."""

from dataclasses import replace

import awkward as ak
import numpy as np
import pandas as pd
import pytest
from coffea.nanoevents import NanoAODSchema, NanoEventsFactory

from tests.core.model.test_model import STORED, events, random_model
from vhbb_decorr import AnalysisWarning, Classifier, ConfigError, InputError, Model, Transform, event_keys
from vhbb_decorr.model.categories import Categories
from vhbb_decorr.model.classifier import held_out_scores
from vhbb_decorr.model.ranges import check_groups
from vhbb_decorr.model.row_identity import RowIdentity

COUNT = 300
TABLE = events(COUNT)[0].assign(run=1, luminosityBlock=7, event=np.arange(COUNT, dtype=np.uint64) + 2**63)
COLUMNS = {name: TABLE[name].to_numpy() for name in TABLE}
KEYS = event_keys(1, 7, TABLE["event"])
MODEL = random_model()
CATEGORIES = Categories({2: ((0.3, 0.5),), 3: ((0.2, 0.4), (0.3, 0.6))})
CLASSIFIER = Classifier(MODEL, CATEGORIES)
SCORE = MODEL.score(TABLE, KEYS)
CATEGORY = CATEGORIES.assign(SCORE, TABLE["g"], MODEL.fold(KEYS))
KEPT = np.arange(COUNT) % 3 > 0


def where(kept, values, other=None):
    return [value if keep else other for keep, value in zip(kept, values.tolist(), strict=True)]


@pytest.mark.parametrize(
    ("given", "kind"),
    [
        (TABLE, pd.DataFrame),
        (COLUMNS, dict),
        ({name: values.tolist() for name, values in COLUMNS.items()}, dict),
        (TABLE.to_records(), np.recarray),
        (ak.zip(COLUMNS), ak.Array),
        (COLUMNS | {"x": ak.Array(COLUMNS["x"])}, dict),
    ],
)
def test_every_kind_of_table_gets_the_same_answer_in_its_kind(given, kind):
    found = CLASSIFIER.apply(given)
    assert isinstance(found, kind) and len(set(CATEGORY)) == 3
    assert found["score"].tolist() == SCORE.tolist() == MODEL.score(given).tolist()
    assert found["category"].tolist() == CATEGORY.tolist()
    assert "score" not in COLUMNS and "score" not in TABLE


def test_a_missing_event_gets_a_missing_score():
    masked = ak.mask(ak.zip(COLUMNS), KEPT)
    found = CLASSIFIER.apply(masked)
    assert found.score.tolist() == where(KEPT, SCORE) and ak.is_none(found).tolist() == (~KEPT).tolist()
    keys = event_keys(masked.run, 7, masked.event)
    assert MODEL.score(masked, keys).tolist() == MODEL.score(masked, KEYS).tolist() == where(KEPT, SCORE)


@pytest.mark.parametrize("name", ["x", "m", "g", "event"])
@pytest.mark.parametrize(
    "blank",
    [
        lambda values: ak.mask(values, KEPT),
        lambda values: np.ma.masked_array(values, ~KEPT),
        lambda values: where(KEPT, values),
        lambda values: pd.Series(pd.array(values)).where(KEPT),
    ],
)
def test_a_missing_value_gives_a_missing_score(name, blank):
    found = CLASSIFIER.apply(COLUMNS | {name: blank(COLUMNS[name])})
    score = np.array(found["score"].tolist(), float)
    np.testing.assert_array_equal(score, np.where(KEPT, SCORE, np.nan))
    assert found["category"].tolist() == where(KEPT, CATEGORY, -1)


def test_an_event_outside_the_groups_gets_no_score_but_a_wrong_column_is_refused():
    found = CLASSIFIER.apply(TABLE.assign(g=np.where(KEPT, TABLE["g"], 4)))
    np.testing.assert_array_equal(found["score"], np.where(KEPT, SCORE, np.nan))
    assert found["category"].tolist() == where(KEPT, CATEGORY, -1)
    small = CLASSIFIER.apply(ak.zip(COLUMNS | {"g": np.full(COUNT, 4)})[:2])
    assert (small.score.tolist(), small.category.tolist()) == ([None, None], [-1, -1])
    with pytest.warns(AnalysisWarning, match="no event is in those groups"):
        assert CLASSIFIER.apply(TABLE.assign(g=4))["score"].isna().all()
    assert held_out_scores(MODEL, TABLE.assign(g=4))["score"].isna().all()
    with pytest.raises(InputError, match="an event has g = 4, and none is in those groups"):
        check_groups("g", np.array([4]), MODEL.networks, whole=True)
    for wrong in TABLE[:2].assign(g="2"), TABLE[:2].assign(g=2.5):
        with pytest.raises(InputError, match="networks for g = 2, 3, but an event has"):
            CLASSIFIER.apply(wrong)


COUNTS = np.arange(COUNT) % 4
JETS = COLUMNS | {name: ak.unflatten(np.repeat(COLUMNS[name], COUNTS), COUNTS) for name in "mx"}


def test_objects_keep_their_shape_and_have_their_own_draw_and_their_event_s_fold():
    found = CLASSIFIER.apply(JETS)
    assert ak.num(found["score"]).tolist() == ak.num(found["category"]).tolist() == COUNTS.tolist()
    assert ak.firsts(found["score"]).tolist() == where(COUNTS > 0, SCORE)
    pairs = found["score"][COUNTS > 1]
    assert ak.all(pairs[:, 0] != pairs[:, 1])
    # With a network that scores only folds 1 and 2, all objects of an event share their fate.
    third = random_model("third")
    scored = ~ak.is_none(third.score(JETS), axis=1)
    assert ak.sum(scored, axis=1).tolist() == (COUNTS * (third.fold(KEYS) > 0)).tolist()


def test_an_object_s_score_survives_chunking_masking_and_zipping():
    whole, jets = MODEL.score(JETS), ak.zip(JETS)
    assert CLASSIFIER.apply(jets).score.tolist() == whole.tolist()
    assert MODEL.score(jets[::-1][5:90]).tolist() == whole[::-1][5:90].tolist()
    for mask in ak.local_index(whole) > 0, KEPT:
        assert MODEL.score(ak.mask(jets, mask)).tolist() == ak.mask(whole, mask).tolist()
    assert MODEL.score(ak.zip(JETS, depth_limit=1)[:0]).tolist() == []
    padded = {name: ak.pad_none(JETS[name], 3, clip=True) for name in "mx"}
    found = MODEL.score(JETS | padded)
    assert found.tolist() == ak.pad_none(whole, 3).tolist() and "* 3 *" in str(found.type)


def test_a_table_s_model_uses_its_own_identity_for_rows_and_objects():
    identity = RowIdentity(("m", "x"), True)
    model = replace(MODEL, info=identity.stored())
    wanted = model.score(TABLE, identity.keys(COLUMNS))
    assert not np.array_equal(wanted, SCORE)
    assert Classifier(model, None).apply(TABLE[["m", "x", "g"]])["score"].tolist() == wanted.tolist()
    assert ak.flatten(model.score(ak.unflatten(ak.zip(COLUMNS), 3))).tolist() == wanted.tolist()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (JETS | {"x": JETS["x"][::-1]}, "'m', 'x' differ in their numbers of objects"),
        (JETS | {"g": np.array([2])}, "'g' has shape"),
        (ak.zip(COLUMNS)[["m", "x", "g"]], "no column 'run'.*give `keys`"),
        (COLUMNS | {"x": ak.zip({"pt": COLUMNS["x"]})}, "'x' holds records"),
        (ak.Array(COLUMNS["x"]), "need named columns"),
        (JETS | {"x": JETS["x"] * np.nan}, "'x' is missing or infinite"),
    ],
)
def test_unusable_arrays_are_explained(given, message):
    with pytest.raises(InputError, match=message):
        CLASSIFIER.apply(given)


def test_the_one_third_split_never_loses_events_in_silence():
    classifier = Classifier(random_model("third"), Categories({None: ((0.3, 0.5),)}))
    process = np.where(KEPT, "signal", "data")
    held_out = (classifier.model.fold(KEYS) > 0) | ~KEPT
    given = COLUMNS | {"weight": np.ones(COUNT), "process": process}
    found, frame = classifier.apply(ak.zip(given)), classifier.apply(pd.DataFrame(given))
    assert ak.drop_none(found.score).tolist() == frame["score"].tolist()
    assert (
        found.weight[held_out].tolist()
        == frame["weight"].tolist()
        == np.where(KEPT, 1.5, 1)[held_out].tolist()
    )
    with pytest.warns(AnalysisWarning, match="unseen=True"):
        assert np.isnan(classifier.apply(COLUMNS)["score"]).any()
    assert np.isfinite(classifier.apply(COLUMNS, unseen=True)["score"]).all()
    with pytest.raises(ConfigError, match="unseen=True"):
        Classifier(random_model("none"), None).apply(COLUMNS)


def test_a_transform_takes_jagged_and_missing_scores():
    transform = Transform({"m": [0, 5]}, [-9, 9], [[-9, 9], [-14, 4]])
    found = transform.apply(ak.Array([[1.0, None], [], None, [2.0]]), {"m": np.array([1, 2, 3, 4])})
    assert ak.almost_equal(found, ak.Array([[0.0, None], [], None, [-2.0]]))


def jet_columns(nano):
    identity = {name: nano[name] for name in ("run", "luminosityBlock", "event")}
    return identity | {"m": nano.Jet.pt / 50, "x": nano.Jet.eta, "g": ak.num(nano.Jet)}


@pytest.mark.filterwarnings("ignore:Missing cross-reference", "ignore:Branch .* already exists")
def test_virtual_nanoevents_are_read_only_where_needed(reference):
    def load(mode, **more):
        source = {reference / "WZ_1.root": "Events"}
        return NanoEventsFactory.from_root(source, mode=mode, schemaclass=NanoAODSchema, **more).events()

    wanted, log = MODEL.score(jet_columns(load("eager"))), []
    nano = load("virtual", access_log=log)
    for name in "mxg":
        nano[name] = jet_columns(nano)[name]
    found = CLASSIFIER.apply(nano)
    assert found.score.tolist() == wanted.tolist() and ak.count(wanted) > 100
    assert {entry.branch for entry in log} == {"run", "luminosityBlock", "event", "nJet", "Jet_pt", "Jet_eta"}
    assert ak.all(found.Jet.px == nano.Jet.px)


def test_a_dry_run_on_types_gives_the_type_and_names_what_is_read():
    """This is all that dask-awkward asks of a function."""
    array = ak.zip(JETS | {"unused": COLUMNS["x"]}, depth_limit=1)
    layout, report = ak.typetracer.typetracer_with_report(array.layout.form_with_key())
    assert CLASSIFIER.apply(ak.Array(layout)).type.content == CLASSIFIER.apply(array).type.content
    form = array.layout.form_with_key()
    assert form.content("x").content.form_key in report.data_touched
    assert form.content("unused").form_key not in report.data_touched


@pytest.mark.filterwarnings("ignore")
def test_dask_awkward_arrays_stay_lazy():
    dak = pytest.importorskip("dask_awkward")
    array = ak.mask(ak.zip(JETS, depth_limit=1), KEPT)
    lazy, wanted = dak.from_awkward(array, 3), CLASSIFIER.apply(array)
    found = CLASSIFIER.apply(lazy)
    assert isinstance(found, dak.Array) and found.compute().tolist() == wanted.tolist()
    keys = event_keys(lazy.run, lazy.luminosityBlock, lazy.event)
    assert MODEL.score({name: lazy[name] for name in "mxg"}, keys).compute().tolist() == wanted.score.tolist()


def test_an_input_that_was_missing_in_training_may_be_none_and_keeps_its_row_s_fold():
    model, table = (
        Model.load(STORED.with_name("model_v2")),
        pd.read_csv(STORED.with_name("model_v2") / "scores.csv"),
    )
    given = {name: table[name].to_numpy() for name in "mxy"}
    assert (given["y"] == -999).any()
    found = model.score(given | {"y": ak.mask(given["y"], given["y"] != -999)})
    assert found.tolist() == pytest.approx(table["score"].tolist(), abs=1e-6)
    assert np.isfinite(model.score(given | {"y": np.full(len(table), np.nan)})).all()
    assert model.score(ak.mask(ak.zip(given), np.zeros(len(table), bool))).tolist() == [None] * len(table)


def test_the_rows_that_the_one_third_split_leaves_keep_their_index():
    classifier, table = Classifier(random_model("third"), None), TABLE[::-1].assign(weight=1.0)
    joined = table.assign(score=classifier.apply(table)["score"])
    np.testing.assert_array_equal(joined["score"], classifier.model.score(table))


def test_other_units_are_refused_wherever_a_score_is_made():
    with pytest.raises(InputError, match=r"'m' is typically .* other units"):
        CLASSIFIER.apply(JETS | {"m": JETS["m"] * 1e5})
    with pytest.raises(InputError, match=r"'m' is typically .* other units"):
        Transform({"m": [0, 5]}, [0, 1], [[0, 1], [1, 2]]).apply(SCORE, {"m": TABLE["m"] * 1e5})
    with pytest.warns(AnalysisWarning, match="'x' holds -999"):
        MODEL.score(TABLE.assign(x=TABLE["x"].where(KEPT, -999)))


def test_event_numbers_that_single_precision_has_rounded_are_told():
    small = TABLE.assign(event=np.arange(COUNT))
    assert MODEL.fold(small.astype("float32")).tolist() == MODEL.fold(small).tolist()
    with pytest.warns(AnalysisWarning, match="rounded in float32"):
        MODEL.fold(small.assign(event=small["event"] + 10**9).astype("float32"))


def test_uproot_s_arrays_of_arrays_and_a_network_s_column_are_taken():
    nested = {name: pd.Series([np.array(own) for own in JETS[name].tolist()]).to_numpy() for name in "mx"}
    assert MODEL.score(JETS | nested).tolist() == MODEL.score(JETS).tolist()
    assert MODEL.score(COLUMNS | {"x": COLUMNS["x"][:, None]}).tolist() == SCORE.tolist()
    with pytest.raises(InputError, match=r"not a Classifier\. .* `\.model`"):
        Model.load(CLASSIFIER)
