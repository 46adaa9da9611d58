"""What was written against a release keeps working. The JSON files here are that release's own output."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from tests.released import surface

HERE = Path(__file__).parent
RELEASES = ["b3e5dc9", "aec360b"]


@pytest.fixture(params=RELEASES)
def released(request):
    return json.loads((HERE / f"surface_{request.param}.json").read_text(encoding="utf-8"))


def test_every_call_is_still_accepted(released):
    now = surface.callables()
    assert released["callables"].keys() <= now.keys()
    for name, before in released["callables"].items():
        if before is None:
            continue
        after = {parameter: (kind, optional) for parameter, kind, optional in now[name]}
        positional = [parameter for parameter, kind, _ in before if kind == "POSITIONAL_OR_KEYWORD"]
        assert list(after)[: len(positional)] == positional, name
        for parameter, kind, optional in before:
            assert kind.startswith("VAR") or after.pop(parameter)[1] >= optional, (name, parameter)
        assert all(optional or kind.startswith("VAR") for kind, optional in after.values()), name


def test_every_flag_and_config_key_is_still_there(released):
    flags, keys = surface.flags(), surface.config_keys()
    assert {name: [f for f in own if f in flags[name]] for name, own in released["flags"].items()} == (
        released["flags"]
    )
    assert released["config"].keys() <= keys.keys()
    # The training's defaults are tuned, and promise no value.
    fixed = {key: value for key, value in released["config"].items() if not key.startswith("training.")}
    assert {key: keys[key] for key in fixed} == fixed


@pytest.mark.parametrize("release", ["b3e5dc9", "aec360b"])
def test_a_program_of_the_release_gives_what_it_gave(release, reference, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["program", str(reference)])
    runpy.run_path(str(HERE / f"program_{release}.py"))
    found = json.loads(Path("found.json").read_text())
    before = json.loads((HERE / f"found_{release}.json").read_text())
    for name in before.keys() & {"keys", "table_keys", "columns", "methods"}:
        assert set(before.pop(name)) <= set(found[name])
    for name in before.keys() & {"cuts_paper", "inclusive", "histogram", "doubled"}:
        assert found[name] == pytest.approx(before.pop(name), rel=1e-5)
    for process, yields in before.pop("yields").items():
        assert found["yields"][process] == pytest.approx(yields, rel=1e-9)
    assert {name: found[name] for name in before} == before


UNPICKLE = """
import pickle, sys
import numpy as np, pandas as pd

with open(sys.argv[1], "rb") as file:
    stored = pickle.load(file)
rows, result = pd.DataFrame(stored["rows"]), stored["decorrelated"]
np.testing.assert_allclose(stored["estimator"].predict_proba(rows), stored["probabilities"], atol=1e-6)
np.testing.assert_allclose(result.model.score(rows), result.scores[: len(rows)], atol=1e-6)
applied = stored["classifier"].apply(pd.DataFrame(stored["events"]))
for name, before in stored["applied"].items():
    np.testing.assert_allclose(applied[name], before, atol=1e-6)
"""


def test_pickles_of_the_release_give_what_they_gave():
    """In a new process, where the pickle is the first to import the package."""
    subprocess.run([sys.executable, "-c", UNPICKLE, HERE.parent / "fixtures/objects_v1.pickle"], check=True)
