"""After any commands and edits, a directory shows what a new one would, or a warning names the difference."""

import json
import os
import random
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import uproot

from vhbb_decorr import Analysis, AnalysisWarning

SEEDS = range(int(os.environ.get("VHBB_SEQUENCES", 5)))
EDGES = [50, 90, 115, 135, 160, 200]
EDITS = {
    "fit.background": "data",
    "fit.transfer_order": 0,
    "fit.closure": 0.0,
    "fit.overflow": "drop",
    "fit.binning": EDGES[:-1],
    "categories.count": 3,
    "categories.min_effective_background": 300,
    "training.seed": 1,
    "cut_search.x": [-1.0, 1.5],
    "regions": "x > 0.5",
    "weights": 2.0,
}
FLAGS = {
    "run": ["fit.background", "fit.transfer_order", "fit.closure", "categories.count", "training.seed"],
    "fit": ["fit.background", "fit.transfer_order", "fit.closure", "categories.count"],
    "train": ["training.seed"],
    "score": ["categories.count"],
    "select": [],
    "friends": [],
}


class User:
    """Someone with two ROOT files, a config and a fit config, in which each edit is made or undone."""

    def __init__(self, folder, scheduler):
        self.folder, self.scheduler, self.edits = folder, scheduler, set()
        self.write_events()
        self.write_configs()
        files = {name: {"files": [f"{name}*.root"]} for name in ("signal", "qcd")}
        (folder / "fileset.json").write_text(json.dumps(files))

    def write_events(self, names=("signal", "qcd")):
        for name in names:
            rng, size = np.random.default_rng(len(name)), 1500 if name == "signal" else 5000
            columns = {
                "mass": rng.normal(125, 9, size) if name == "signal" else rng.uniform(50, 200, size),
                "x": rng.normal(name == "signal", 1, size),
                "weight": np.full(size, 0.05 if name == "signal" else 1.0 + ("weights" in self.edits)),
            }
            with uproot.recreate(self.folder / f"{name}.root") as file:
                file.mktree("nominal", dict.fromkeys(columns, "float64")).extend(columns)

    def write_configs(self):
        config = {
            "processor": "table",
            "input": {"weight": "weight"},
            "training": {
                "method": "quantile",
                "protect": ["mass"],
                "inputs": ["x"],
                "steps": 20,
                "tuned": False,
            },
            "categories": {},
            "cut_search": {},
            "fit": {"binning": EDGES, "bootstrap": 20, "cuts": {"mine": "regions.json"}},
        }
        for section, _, key in (edit.partition(".") for edit in self.edits if "." in edit):
            config[section][key] = EDITS[f"{section}.{key}"]
        cut = EDITS["regions"] if "regions" in self.edits else "x > 0"
        region = {"Name": "high", "Variable": "mass", "Filter": cut, "Binning": EDGES}
        (self.folder / "regions.json").write_text(json.dumps({"Regions": [region]}))
        (self.folder / "config.json").write_text(json.dumps(config))

    def edit(self, name):
        self.edits ^= {name}
        self.write_events(["qcd"]) if name == "weights" else self.write_configs()

    def command(self, out, name, flags=(), with_config=True):
        """Its warnings."""
        config = self.folder / "config.json" if with_config or name in ("run", "select") else None
        analysis = Analysis(self.folder / out, config, scheduler=self.scheduler)
        given = {flag.replace(".count", "").rpartition(".")[2]: EDITS[flag] for flag in flags}
        given |= {"run": {"report": False}, "friends": {"friends": self.folder / f"{out}_friends"}}.get(
            name, {}
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AnalysisWarning)
            files = [self.folder / "fileset.json"] * (name in ("run", "select"))
            getattr(analysis, "score" if name == "friends" else name)(*files, **given)
        return "\n".join(str(warning.message) for warning in caught)

    def shown(self, out):
        """Each analysis's figures, and each model's scores and categories."""
        scores = {
            f"{path.stem} (scores)": pd.read_parquet(path)[["score", "category"]].to_dict("list")
            for path in (self.folder / out).glob("scores/*.parquet")
        }
        return dict(Analysis(self.folder / out).results()["analyses"]) | scores


@pytest.fixture
def user(tmp_path, client):
    return User(tmp_path, client.scheduler.address)


def unexplained(old, new, said):
    """What differs, though no warning names it, the model that it comes from, or an unused edit."""
    if re.search(r"(qcd.root|config.json) has changed", said):
        return []
    named = set(
        re.findall(r"[\w@]+", " ".join(re.findall(r"Since the \w+ of (.*), \S+ (?:was|of|has)", said)))
    )
    named |= set(re.findall(r"(\S+): kept from an earlier command", said))
    return [
        name
        for name in old
        if old[name] != new.get(name) and not {name, re.split("[@ ]", name)[0]} & named
        # Optimised cuts follow the number of a model's categories.
        if not (name.startswith("cuts_optimised") and name not in new and "quantile" in named)
    ]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_sequence_equals_its_commands_on_the_final_inputs(user, seed):
    rng = random.Random(seed)
    for edit in rng.sample(sorted(EDITS), 3):
        user.edit(edit)
    history, said, story = [], "", [sorted(user.edits)]
    for step in range(5):
        for edit in rng.sample(sorted(EDITS), rng.choice([0, 1, 1, 2]) if step else 0):
            user.edit(edit)
            story.append(edit)
            # The config's new word on a key ends an earlier flag for it.
            history = [(name, [flag for flag in flags if flag != edit], how) for name, flags, how in history]
        name = rng.choice(sorted(FLAGS)) if step else "run"
        if name in ("score", "friends") and "left out" in said:
            name = "train"
        history.append((name, [flag for flag in FLAGS[name] if rng.random() < 0.3], rng.random() < 0.6))
        story.append(history[-1])
        said = user.command("old", *history[-1])
    for command in history:
        user.command("new", *command)
    assert unexplained(user.shown("old"), user.shown("new"), said) == [], (story, said)

    said = user.command("old", "run")
    user.command("fresh", "run")
    old, fresh = user.shown("old"), user.shown("fresh")
    assert {name: old.get(name) for name in fresh} == fresh, story
    assert unexplained(old, fresh, said) == [] and "Since the" not in said, (story, said)


def test_deleted_keys_act_no_longer_and_flags_are_named(user):
    keys = ("fit.background", "fit.closure", "fit.transfer_order")
    for key in keys:
        user.edit(key)
    user.command("out", "run")
    assert user.shown("out")["quantile@data"]["background_model"]["closure_uncertainty"] == 0
    for key in keys[1:]:
        user.edit(key)
    said = user.command("out", "select")
    assert re.search(r"fit of quantile@data, .*fit.closure was 0.0 and is now not set", said)
    assert said.splitlines()[-1] in Analysis(user.folder / "out").results()["warnings"]
    assert "Since the" not in user.command("out", "fit", with_config=False)
    assert user.shown("out")["quantile@data"]["background_model"]["closure_uncertainty"] > 0
    user.edit(keys[0])
    user.command("out", "run")
    assert "quantile@data" not in user.shown("out")

    user.command("out", "fit", keys)
    said = user.command("out", "run")
    assert re.search(r"quantile@data: kept from an earlier command: .*fit.closure = 0.0", said)
    assert user.shown("out")["quantile@data"]["background_model"]["closure_uncertainty"] == 0


def test_friend_trees_change_nothing_and_changed_inputs_are_named(user):
    user.edit("categories.count")
    user.command("out", "run", ["fit.background"])
    before = user.shown("out")
    assert not user.command("out", "friends", with_config=False)
    assert user.shown("out") == before and "quantile@data" in before

    user.edit("regions")
    assert "Since the fit of mine, the regions of 'mine' have changed" in user.command("out", "score")
    user.edit("regions")
    (user.folder / "qcd_2.root").write_bytes((user.folder / "qcd.root").read_bytes())
    assert re.search(r"fileset.json now stands for other files.*qcd_2.root", user.command("out", "score"))
    (user.folder / "qcd_2.root").unlink()
    user.edit("weights")
    assert re.fullmatch(r"\S*/qcd.root has changed since the selection.*", user.command("out", "score"))
    (user.folder / "qcd.root").unlink()
    assert not user.command("out", "score")


def test_a_saved_model_comes_back_to_its_own_thresholds(user):
    user.command("trained", "run")
    applied = Analysis(user.folder / "out", user.folder / "config.json", scheduler=user.scheduler)

    def run(**flags):
        with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
            applied.run(
                user.folder / "fileset.json",
                model=user.folder / "trained/models/quantile",
                report=False,
                **flags,
            )
        return user.shown("out")

    first = run()
    assert run(categories=3)["quantile"]["categories"] == 3
    assert run() == first


def test_an_edited_module_that_the_method_imports_is_named_and_trained_with(user):
    (user.folder / "sequence_limits.py").write_text("LAM = 0.0\n")
    (user.folder / "tried.py").write_text(
        "import sequence_limits\nfrom vhbb_methods.plain import Plain\n\nclass Tried(Plain):\n    pass\n"
    )
    user.command("out", "select")
    analysis, arrays = Analysis(user.folder / "out"), user.folder / "out/models/tried/arrays.npz"

    def train():
        with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
            analysis.train(method=f"{user.folder}/tried.py:Tried")
        return arrays.stat().st_ino, arrays.stat().st_mtime_ns

    first = train()
    assert train() == first
    (user.folder / "sequence_limits.py").write_text("LAM = 1.0  # edited\n")
    assert re.search(r"training of tried, \S*sequence_limits.py has changed", user.command("out", "score"))
    assert train() != first and not user.command("out", "score")


def test_a_smooth_background_needs_only_a_signal_and_data(user):
    files = {
        "signal": {"files": ["signal.root"]},
        "data": {"files": ["qcd.root"], "metadata": {"isMC": False}},
    }
    (user.folder / "fileset.json").write_text(json.dumps(files))
    analysis = Analysis(user.folder / "out", user.folder / "config.json", scheduler=user.scheduler)
    with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
        analysis.run(user.folder / "fileset.json", background="smooth", unblind=True, report=False)
    before = user.shown("out")
    assert sorted(before) == ["inclusive@smooth", "mine@smooth"]
    assert before["inclusive@smooth"]["asimov_significance"] > 0
    user.command("out", "select")
    assert user.shown("out") == before
