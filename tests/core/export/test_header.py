"""The C++ header, compiled by the system's compiler and interpreted by real ROOT."""

import json
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import uproot

from tests.core.export.test_stage import COUNT, EVENTS, random_model, with_categories
from tests.runs import cli
from vhbb_decorr import ConfigError, TrainingData, TrainingSettings, event_keys, train
from vhbb_decorr.export.cpp_header import export_header
from vhbb_decorr.model.network import Forest
from vhbb_decorr.model.row_identity import RowIdentity
from vhbb_decorr.model.scaling import Gaps

pytestmark = pytest.mark.filterwarnings("ignore::vhbb_decorr.AnalysisWarning")  # random knots are anywhere
ODD = 'n "jets" */ \\ ρ\n??/'


def with_trees_and_gaps(model):
    """t1 may be missing, and so gets a flag."""
    rng = np.random.default_rng(2)

    def changed(network):
        (weight, bias), *layers = network.layers
        first = np.column_stack([weight, np.float32(rng.normal(size=len(bias)))]), bias
        forest = Forest(
            rng.integers(3, size=(20, 3)), rng.uniform(-1, 1, (20, 3)), rng.normal(0, 0.2, (20, 8))
        )
        return replace(
            network, layers=(first, *layers), forest=forest, gaps=Gaps({"t1": (-999.0,)}, {"t1": 0.1})
        )

    return replace(
        model, networks={group: tuple(map(changed, nets)) for group, nets in model.networks.items()}
    )


def events(holed):
    table = pd.DataFrame(EVENTS)
    table.loc[:9, "n_jets"] = 4
    table[ODD] = table["n_jets"].map({2: "two", 3: ODD, 4: "four"})
    if holed:
        table.loc[10:200, "t1"], table.loc[200:400, "t1"] = -999, np.nan
    return table


def classifiers():
    text = random_model(groups=("two", ODD), gaussians=0, knots=())
    by_content = RowIdentity(("t1", "mass", "n_jets"), True)
    models = {
        "usual": with_trees_and_gaps(random_model(groups=(2, 3))),
        "third": random_model(gaussians=3, split=("third", 3), knots=(1, 2)),
        "content": with_trees_and_gaps(random_model(gaussians=2, identity=by_content, knots=(8, 3))),
        "text": replace(text, group=ODD),
    }
    return {name: with_categories(model) for name, model in models.items()}


PROGRAM = """
#include <cstdio>
#include <fstream>
int main() {{
  std::ifstream numbers("numbers.bin", std::ios::binary);
  struct {{ double mass, t1, holed, score, n_jets; std::int64_t run, luminosityBlock, event; }} e;
  while (numbers.read(reinterpret_cast<char*>(&e), sizeof e)) {{
    const std::string kind = e.n_jets == 2 ? "two" : e.n_jets == 3 ? text::columns[2] : "four";
    {calls}
    std::puts("");
  }}
  std::printf("%.17g %d", usual::score(HUGE_VAL, 0, 0, 2, 1, 1, 1), usual::category(HUGE_VAL, 0, 0, 2, 1, 1, 1));
}}
"""


@pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")
def test_a_program_with_several_headers_gives_what_python_gives(tmp_path):
    chosen, calls = classifiers(), []
    for name, classifier in chosen.items():
        spelt = {ODD: "kind", "t1": "e.holed" if classifier.model.placeholders else "e.t1"}
        columns = export_header(classifier, tmp_path / f"{name}.h", name)
        given = ", ".join(spelt.get(column, f"e.{column}") for column in columns)
        found = ", ".join(
            f"{name}::{call}({given})" for call in ("score", "unseen::score", "category", "fold")
        )
        calls.append(f'std::printf("%.17g %.17g %d %d ", {found});')
    includes = "".join(f'#include "{name}.h"\n' for name in chosen)
    (tmp_path / "main.cpp").write_text(includes + PROGRAM.format(calls="\n".join(calls)))
    table = events(False).assign(holed=events(True)["t1"])
    order = ["mass", "t1", "holed", "score", "n_jets", "run", "luminosityBlock", "event"]
    table[order].to_records(index=False).tofile(tmp_path / "numbers.bin")
    flags = "-std=c++17", "-O1", "-Wall", "-Wextra", "-Wpedantic", "-Werror"
    subprocess.run(["c++", *flags, "main.cpp", "-o", "main"], cwd=tmp_path, check=True)
    *lines, bad = subprocess.check_output([tmp_path / "main"], cwd=tmp_path, text=True).splitlines()
    assert bad.split() == ["nan", "-1"]

    printed = np.loadtxt(lines).T.reshape(len(chosen), 4, COUNT)
    for (score, unseen, category, fold), classifier in zip(printed, chosen.values(), strict=True):
        table = events(bool(classifier.model.placeholders))
        wanted = classifier.apply({name: table[name].to_numpy() for name in table})
        np.testing.assert_allclose(score, wanted["score"], atol=1e-6, rtol=0)
        np.testing.assert_allclose(unseen, classifier.model.score(table, unseen=True), atol=1e-6, rtol=0)
        assert np.array_equal(category, wanted["category"]) and np.array_equal(
            fold, classifier.model.fold(table)
        )
        assert {0, 1, 2} <= set(category)


IN_ROOT = """
import json, ROOT
ROOT.EnableImplicitMT(2)
assert ROOT.gInterpreter.Declare('#include "model.h"')
given = ", ".join(map(str, ROOT.vhbb.columns))
frame = ROOT.RDataFrame("Events", "events.root").Define("ours", f"vhbb::score({given})")
found = frame.Define("category", f"vhbb::category({given})").AsNumpy(["row", "ours", "category"])
print(json.dumps({name: values.tolist() for name, values in found.items()}))
"""


def test_rdataframe_gives_a_trained_classifiers_scores_in_threads(root, tmp_path):
    rng, label = np.random.default_rng(0), np.arange(COUNT) % 2
    table = pd.DataFrame({name: EVENTS[name] for name in ("n_jets", "run", "luminosityBlock", "event")})
    table = table.astype(
        {"n_jets": np.int32, "run": np.uint32, "luminosityBlock": np.uint32, "event": np.uint64}
    )
    table["m"], table["x"] = np.float32([rng.normal(0, 1 - 0.7 * label), rng.normal(label)])
    table["row"], table.loc[::7, "x"] = np.arange(COUNT), -999
    keys = event_keys(table["run"], table["luminosityBlock"], table["event"])
    data = TrainingData.from_columns(
        table, inputs=["m", "x"], protect=["m"], labels=label, keys=keys, group="n_jets"
    )
    classifier = with_categories(train(data, TrainingSettings(method="quantile", steps=100, folds=2)))
    classifier.model.save(tmp_path)
    classifier.categories.save(tmp_path)
    assert (
        "vhbb::score takes m, x, n_jets, run" in cli("export", tmp_path, "--out", tmp_path / "model.h").output
    )
    with uproot.recreate(tmp_path / "events.root") as file:
        file.mktree("Events", dict(table.dtypes))
        for start in range(0, len(table), 500):  # clusters, which the threads share out
            file["Events"].extend({name: table[name][start : start + 500].to_numpy() for name in table})
    found = pd.DataFrame(json.loads(root.python(IN_ROOT, cwd=tmp_path))).sort_values("row")
    wanted = classifier.apply(table)
    np.testing.assert_allclose(found["ours"], wanted["score"], atol=1e-5, rtol=0)
    assert np.array_equal(found["category"], wanted["category"]) and wanted["category"].nunique() > 2


def test_mistakes(tmp_path):
    with pytest.raises(ConfigError, match=r"must end in \.h"):
        export_header(random_model(), tmp_path / "model.cpp")
    with pytest.raises(ConfigError, match="cannot name a C"):
        export_header(random_model(), tmp_path / "model.h", "a {} int b")
    random_model().save(tmp_path / "model")
    done = cli("export", tmp_path / "model", "--out", tmp_path / "m.h")
    assert "no categories" in done.output and "int category(" not in (tmp_path / "m.h").read_text()
    assert (
        "--exact for .json" in cli("export", tmp_path / "model", "--out", tmp_path / "m.h", "--exact").output
    )
