import sys
from itertools import pairwise

import numpy as np
import onnx
import onnxruntime
import pytest

from vhbb_decorr import Classifier, ConfigError, Model, StorageError, Transform, VhbbError, export_onnx
from vhbb_decorr.model.categories import Categories
from vhbb_decorr.model.identity import Split
from vhbb_decorr.model.network import Network, head_size
from vhbb_decorr.model.row_identity import RowIdentity
from vhbb_decorr.model.scaling import Scaling

COUNT = 5000
RNG = np.random.default_rng(0)
EVENTS = {
    "mass": RNG.lognormal(4, 0.5, COUNT),
    "t1": RNG.normal(size=COUNT),  # named like the graph's own tensors
    "score": RNG.integers(0, 3, COUNT).astype(float),  # and like its output
    "n_jets": RNG.integers(2, 4, COUNT).astype(float),
    "run": RNG.integers(0, 400_000, COUNT),
    "luminosityBlock": RNG.integers(0, 2000, COUNT),
    "event": RNG.integers(-(2**63), 2**63, COUNT),
}
EVENTS["t1"][:8] = 0, -0.0, 1e-45, 1e300, -1e300, 2**0.5, np.float32(2**-20.5), 1
INPUTS = ("mass", "t1")


def random_model(gaussians=1, split=("folds", 3), groups=(None,), knots=(9, 3), identity=None):
    rng = np.random.default_rng(1)

    def network():
        sizes = [2, 7, 5, head_size(gaussians)]
        layers = tuple(
            (np.float32(rng.normal(0, 0.6, (after, before))), np.float32(rng.normal(size=after)))
            for before, after in pairwise(sizes)
        )
        axes = [np.sort(rng.uniform(20, 150, knots[0])), np.arange(knots[1])] if knots else []
        table = np.sort(rng.uniform(size=(*knots, 16)))
        transform = Transform(
            dict(zip(("mass", "score"), axes, strict=False)), np.linspace(0.1, 0.9, 16), table
        )
        scaling = Scaling.fit([EVENTS[name] for name in INPUTS], np.arange(100, 400))
        return Network(INPUTS, scaling, layers, gaussians, 2**62 + 5, (transform,) if knots else ())

    division = Split.of(*split)
    networks = {group: tuple(network() for _ in range(division.networks)) for group in groups}
    info = {"method": "random"} | (identity.stored() if identity else {})
    return Model(INPUTS, ("mass",), None if groups == (None,) else "n_jets", division, networks, info)


def with_categories(model):
    """With thresholds that differ by group and by fold."""
    rng, rows = np.random.default_rng(3), range(model.split.networks)
    edges = {
        group: tuple(tuple(rng.uniform([0.2, 0.5], [0.4, 0.6])) for _ in rows) for group in model.networks
    }
    return Classifier(model, Categories(edges))


def run(path, events):
    session = onnxruntime.InferenceSession(str(path))
    outputs = session.run(None, {entry.name: events[entry.name] for entry in session.get_inputs()})
    return dict(zip((entry.name for entry in session.get_outputs()), outputs, strict=True))


@pytest.mark.parametrize(
    "kind",
    [
        {"groups": (2, 3)},
        {"gaussians": 0, "knots": (), "split": ("none", 1)},
        {"gaussians": 3, "split": ("third", 3), "knots": (1, 2)},
        {"gaussians": 2, "identity": RowIdentity(("t1", "mass", "n_jets"), True), "knots": (8, 3)},
        {"identity": RowIdentity(("event",), False), "split": ("folds", 5)},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*outside the model's experience")  # a random model's knots are anywhere
def test_onnxruntime_gives_each_event_our_score_and_fold(kind, tmp_path):
    model = random_model(**kind)
    model.save(tmp_path / "model")
    assert export_onnx(tmp_path / "model", tmp_path / "m.onnx") < 1e-5
    (name, score), (_, fold) = run(tmp_path / "m.onnx", EVENTS).items()
    keys = RowIdentity.of(model).keys(EVENTS)
    assert name == ("output_score" if "score" in model.columns else "score")
    assert score.std() > 0.02
    np.testing.assert_allclose(score, model.score(EVENTS, keys, unseen=True), atol=1e-5, rtol=0)
    np.testing.assert_array_equal(fold, model.fold(keys))


@pytest.mark.parametrize("kind", [{"groups": (2, 3)}, {"split": ("third", 3)}], ids=str)
@pytest.mark.filterwarnings("ignore:.*outside the model's experience")
def test_the_graph_gives_the_category_and_names_each_node(kind, tmp_path):
    classifier, events = with_categories(random_model(**kind)), EVENTS | {"n_jets": EVENTS["run"] % 3 + 2.0}
    classifier.model.save(tmp_path)
    classifier.categories.save(tmp_path)
    export_onnx(tmp_path, tmp_path / "m.onnx")
    wanted = classifier.apply(events, unseen=True)["category"]
    assert np.array_equal(run(tmp_path / "m.onnx", events)["category"], wanted) and len(set(wanted)) >= 3
    names = [node.name for node in onnx.load(tmp_path / "m.onnx").graph.node]
    assert all(names) and len(set(names)) == len(names)  # onnxruntime up to 1.21 needs that


def test_a_bad_event_gets_nan_and_spoils_no_other(tmp_path):
    export_onnx(random_model(groups=(2, 3)), tmp_path / "m.onnx")
    events = {name: values[:5].copy() for name, values in EVENTS.items()}
    events["mass"][0], events["t1"][1], events["n_jets"][2] = np.nan, np.inf, 4
    score = run(tmp_path / "m.onnx", events)["output_score"]
    assert np.isnan(score[:3]).all()
    np.testing.assert_allclose(score[3:], run(tmp_path / "m.onnx", EVENTS)["output_score"][3:5], atol=1e-6)
    assert run(tmp_path / "m.onnx", {name: values[:0] for name, values in EVENTS.items()})["fold"].shape == (
        0,
    )


def test_a_graph_that_disagrees_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setattr("vhbb_decorr.export.onnx_graph.DRAW_SALT", 1)
    with pytest.raises(StorageError, match="does not reproduce the model"):
        export_onnx(random_model(), tmp_path / "m.onnx")
    assert not list(tmp_path.iterdir())


def test_mistakes(tmp_path, monkeypatch):
    with pytest.raises(ConfigError, match=r"must end in \.onnx"):
        export_onnx(random_model(), tmp_path / "model.json")
    with pytest.raises(StorageError, match=r"holds no model\.json"):
        export_onnx(tmp_path, tmp_path / "m.onnx")
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(VhbbError, match=r"vhbb-decorr\[onnx\]"):
        export_onnx(random_model(), tmp_path / "m.onnx")
