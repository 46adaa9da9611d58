"""The manual's examples, run page by page."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.runs import cli, undertrained
from vhbb_decorr import load_config
from vhbb_decorr.cli.main import main
from vhbb_decorr.config.commented import commented_config
from vhbb_decorr.foundation.documents import read_document

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"))


def commands(text):
    return [line.removeprefix("$ ") for line in text.replace("\\\n", " ").splitlines()]


def shell(line):
    words = shlex.split(line, comments=True)
    if words[0] == "vhbb-decorr" and not {"&&", "|", ">"} & set(words):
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


@undertrained
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if {"console", "python", "yaml"} & {kind for kind, _ in blocks(page)}],
    ids=lambda page: page.name,
)
def test_examples_run(page, reference, tmp_path, monkeypatch):
    shutil.copytree(reference, tmp_path / "sample")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    names = {"__name__": "__main__"}
    for kind, text in blocks(page):
        if kind == "python":
            exec(compile(text, page.name, "exec"), names)
        elif kind == "yaml":
            document(text)
        elif kind == "console":
            for line in re.findall(r"(?m)^\$ (.*)", text.replace("\\\n", " ")):
                shell(line)


def test_commands_too_long_to_run_here_are_well_formed():
    lines = [line for page in PAGES for kind, text in blocks(page) if kind == "sh" for line in commands(text)]
    calls = [found[1] for line in lines if (found := re.search(r"(?:^|/)vhbb-decorr ([^&|]*)", line))]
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


def test_the_references_are_complete():
    assert dict(blocks(ROOT / "docs/config.md"))["yaml"] == commented_config().split("\n\n", 1)[1]
    manual = (ROOT / "docs/commands.md").read_text(encoding="utf-8")
    assert [name for name in main.commands if f"| `{name}" not in manual] == []
