"""The manual's examples, run page by page as a reader would."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import awkward as ak
import nbformat
import numpy as np
import pandas as pd
import pytest
import uproot
from nbclient import NotebookClient

from tests.runs import cli, undertrained
from vhbb_decorr import StorageError, copy_sample, load_config
from vhbb_decorr.cli.main import main
from vhbb_decorr.foundation.documents import read_document

ROOT = Path(__file__).parent.parent
README, TUTORIAL, NOTEBOOK = ROOT / "README.md", ROOT / "docs/tutorial.md", ROOT / "docs/notebook.ipynb"
PAGES = [README, ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
pytestmark = undertrained


def blocks(page):
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"))


def commands(text):
    return [line.removeprefix("$ ") for line in text.replace("\\\n", " ").splitlines()]


def shell(line):
    words = shlex.split(line, comments=True)
    if words[0] == "vhbb-decorr" and not {"&&", "|", ">"} & set(words):
        words = [each for word in words for each in (sorted(Path().glob(word)) if "*" in word else [word])]
        done = cli(*words[1:])  # in this process, which has TensorFlow loaded and compiled
        assert done.exit_code == 0, f"{line}\n{done.output}"
    else:
        done = subprocess.run(["bash", "-ec", line], capture_output=True, text=True)
        assert done.returncode == 0, f"{line}\n{done.stderr}"


def document(text):
    named = re.match(r"# (\S+\.(?:ya?ml|json))\b", text)
    path = Path(named[1] if named else "unnamed.yml")
    path.parent.mkdir(exist_ok=True)
    path.write_text(text, encoding="utf-8")
    is_config = path.name.startswith("config") or not text.startswith("#")
    assert load_config(path) if is_config else read_document(path)


def follow(page, folder, run=shell, **given):
    """Carry out a page's examples in a folder. Returns the names that its Python has defined."""
    names = {"__name__": "__main__", **given}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
        for kind, text in blocks(page):
            if kind == "python":
                exec(compile(text, page.name, "exec"), names)
            elif kind == "yaml":
                document(text)
            elif kind == "console":
                for line in re.findall(r"(?m)^\$ (.*)", text.replace("\\\n", " ")):
                    run(line)
    return names


@pytest.fixture
def tutorial(once):
    """The folder that the tutorial leaves. It starts empty, so nothing comes from the source tree."""
    return once("tutorial", lambda folder: follow(TUTORIAL, folder))


def test_the_tutorial_ends_with_a_fit_from_data(tutorial):
    found = read_document(tutorial / "mine/out/results.json")["analyses"]
    template, data = (found[name]["asimov_significance"] for name in ("mind+quantile", "mind+quantile@data"))
    assert template > data > 1


@pytest.mark.parametrize(
    "page",
    [
        page
        for page in PAGES
        if page not in (README, TUTORIAL)
        and {"console", "python", "yaml"} & {kind for kind, _ in blocks(page)}
    ],
    ids=lambda page: page.name,
)
def test_examples_run(page, tutorial, tmp_path):
    shutil.copytree(tutorial, tmp_path, dirs_exist_ok=True)
    follow(page, tmp_path)


def test_the_three_ways_in(reference, tmp_path):
    rng = np.random.default_rng(0)
    is_signal = np.arange(3000) < 1000
    mass = np.where(is_signal, rng.normal(125, 8, 3000), rng.uniform(50, 200, 3000))
    table = pd.DataFrame({"event": np.arange(3000), "mass": mass, "pt": rng.gamma(2 + is_signal, 50)})
    for name, rows in {"signal": table[:1000], "background": table[1000:], "data": table[1000::4]}.items():
        weight = {"signal": {"weight": 0.03}, "background": {"weight": 0.25}}.get(name, {})
        with uproot.recreate(tmp_path / f"{name}.root") as file:
            file["events"] = {key: own.to_numpy() for key, own in rows.assign(**weight).items()}
    (tmp_path / "nano").mkdir()
    for name in ("WH", "Wbb"):
        shutil.copy(reference / f"{name}_1.root", tmp_path / f"nano/{name}.root")

    def briefly(line):
        shell(f"{line} --method quantile --steps 50 --workers 1" if " run " in line else line)

    events = ak.Array(table[:5].to_dict("list"))
    names = follow(README, tmp_path, briefly, table=table.assign(is_signal=is_signal), events=events)
    assert names["score"].tolist() == pytest.approx(names["trained"].scores[:5])
    assert read_document(tmp_path / "search/out/results.json")["analyses"]["quantile@data"]["blinded"]
    assert (tmp_path / "vh/out/report.html").exists()


def test_the_notebook_finds_its_signal_and_draws(tmp_path):
    notebook = nbformat.read(NOTEBOOK, 4)
    client = NotebookClient(notebook, resources={"metadata": {"path": tmp_path}})
    client.execute(env=os.environ | {"IPYTHONDIR": str(tmp_path / "ipython")})
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2
    printed = "".join(output.get("text", "") for output in outputs)
    strength, error = map(float, re.search(r"μ = (\S+) ± (\S+)", printed).groups())
    assert abs(strength - 1) < 2.5 * error < 1


def test_the_stored_notebook_has_pictures_and_no_paths_of_a_machine():
    outputs = [output for cell in nbformat.read(NOTEBOOK, 4).cells for output in cell.get("outputs", ())]
    assert sum(bool(output.get("data", {}).pop("image/png", None)) for output in outputs) >= 2
    assert re.findall(r"[\s'\"(]/\w+/\S*", str(outputs)) == []


def test_the_sample_is_copied_over_nothing_else(tmp_path):
    fileset = copy_sample(tmp_path)
    assert copy_sample(tmp_path) == fileset
    fileset.write_text("mine")
    with pytest.raises(StorageError, match="is not the sample's"):
        copy_sample(tmp_path)
    assert fileset.read_text() == "mine"


def test_commands_too_long_to_run_here_are_well_formed():
    lines = [line for page in PAGES for kind, text in blocks(page) if kind == "sh" for line in commands(text)]
    calls = [found[1] for line in lines if (found := re.search(r"(?:^|/|& )vhbb-decorr ([^&|]*)", line))]
    assert calls
    for call in calls:
        name, *words = shlex.split(call, comments=True)
        main.commands[name].make_context(name, words)


def test_links_lead_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    ]
    assert links and [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []
