import json
import re

import pytest

from tests.runs import cli, command, small_fileset
from vhbb_decorr.cli.main import main

HEAVY = "{'tensorflow', 'numpy', 'pandas', 'coffea', 'pydantic', 'rich'}"


def test_the_demo_shows_the_papers_ordering(tmp_path, expected):
    done = command("demo", "--out", tmp_path / "démo 1")
    assert done.returncode == 0, done.stderr
    assert "WARNING" not in done.stderr
    counts = json.loads((tmp_path / "démo 1/cutflow.json").read_text())
    assert counts["cutflow"] == expected["cutflow"]
    analyses = json.loads((tmp_path / "démo 1/results.json").read_text())["analyses"]
    for name in ("cuts_atlas", "cuts_paper"):
        for key, value in expected[name].items():
            assert analyses[name][key] == pytest.approx(value, rel=1e-3)
    cuts = analyses["cuts_paper"]["asimov_significance"]
    assert analyses["plain"]["asimov_significance"] < 0.8 * cuts
    assert analyses["plain"]["verdict"]["level"] == "sculpted"
    # One seed on any processor, so these are looser than the five-seed medians of docs/study.md.
    for name, flatness in (("mind", 60), ("mind+quantile", 300)):
        assert analyses[name]["asimov_significance"] > cuts
        assert min(analyses[name]["inverse_jsd"][f"{jets}jet_tight"] for jets in (2, 3)) > flatness
    for name, entry in analyses.items():
        assert re.search(rf"{re.escape(name)} +{entry['asimov_significance']:.2f} ", done.stdout)
    assert (tmp_path / "démo 1/report.html").stat().st_size > 100_000


def test_help_imports_nothing_heavy():
    done = command(
        "--help", prelude=f"import atexit, sys; atexit.register(lambda: print({HEAVY} & set(sys.modules)))"
    )
    assert done.stdout.endswith("set()\n")


def test_applying_a_model_needs_no_tensorflow(finished, reference, client, tmp_path):
    (tmp_path / "fileset.json").write_text(json.dumps(small_fileset(reference)))
    words = [
        "run",
        tmp_path / "fileset.json",
        "--out",
        tmp_path / "b",
        "--scheduler",
        client.scheduler.address,
    ]
    done = command(
        *words,
        "--model",
        finished.directory / "models/mind",
        prelude="import sys; sys.modules['tensorflow'] = None",
    )
    assert done.returncode == 0, done.stderr
    ours = json.loads((tmp_path / "b/results.json").read_text())["analyses"]["mind"]
    assert ours["asimov_significance"] == finished.results()["analyses"]["mind"]["asimov_significance"]
    assert ours["warnings"] and all(f"WARNING: mind: {text}" in done.stderr for text in ours["warnings"])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run nowhere.json --out out", "nowhere.json: cannot be read"),
        ("run SAMPLE --out out --method mnid", "Did you mean 'mind'"),
        ("run SAMPLE --out out --lam -1", "lam: input should be greater"),
        ("run SAMPLE --out out --lam nan", "finite"),
        ("run SAMPLE --out out --name ../up", "cannot name an analysis"),
        ("run SAMPLE --out out --name cuts_paper", "names a cut-based analysis"),
        ("run SAMPLE --out out --model nowhere", "holds no model.json"),
        ("run SAMPLE --out out --config nowhere.yml", "nowhere.yml: cannot be read"),
        ("run SAMPLE --out out --categories 1", "count"),
        ("select SAMPLE --out out --workers 1 --scheduler x", "Give only one"),
        ("select SAMPLE --out out --chunksize 0", "chunksize"),
        ("select SAMPLE --out SAMPLE", "cannot be written"),
        ("train out", "Run 'vhbb-decorr select"),
        ("scan out --method mind", "Run 'vhbb-decorr select"),
    ],
)
def test_a_mistake_ends_in_one_message_before_any_work(words, message, reference, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = cli(*(reference / "fileset.json" if word == "SAMPLE" else word for word in words.split()))
    assert done.exit_code == 1
    assert message in done.stderr and done.stderr.count("\n") == 1
    assert not list(tmp_path.glob("out/*.json"))


@pytest.mark.parametrize(
    "words",
    [
        "dir --method a b --lam 1 2 --repeats 3",
        "--method a dir --method=b --lam 1 --repeats 3 --lam 2",
    ],
)
def test_a_repeatable_option_takes_a_list_too(words):
    given = main.commands["scan"].make_context("scan", words.split()).params
    assert (given["methods"], given["lams"], str(given["directory"])) == (("a", "b"), (1, 2), "dir")
