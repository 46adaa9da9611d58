"""What Combine and RooFit make of an export: the significance, the signal strength with its interval, and limits."""

import json
import shlex
from typing import NamedTuple

import pytest
import uproot


class Figures(NamedTuple):
    significance: float
    signal_strength: float
    down: float
    up: float
    limits: list[float] | None = None
    """The five expected ones, and then the observed one if there are data."""


def assert_agree(theirs, ours):
    width = (ours.up - ours.down) / 2
    assert theirs.significance == pytest.approx(ours.significance, abs=0.02)
    # A signal strength near zero has no relative precision, so there it is held to 1% of its error.
    assert theirs.signal_strength == pytest.approx(ours.signal_strength, rel=0.01, abs=0.01 * width)
    assert [theirs.down, theirs.up] == pytest.approx([ours.down, ours.up], rel=0.01, abs=0.002 * width)
    if theirs.limits:
        assert theirs.limits == pytest.approx(ours.limits[: len(theirs.limits)], rel=0.02)
        assert len(theirs.limits) == len(ours.limits)


def advised(readme, *starts):
    return [line for line in readme.read_text(encoding="utf-8").splitlines() if line.startswith(starts)]


def by_combine(combine, folder, limits=False):
    """With the commands that the export advises."""
    commands = advised(folder / "README_combine.txt", "text2workspace.py ", "combine -M ")
    combine.run(
        "sh", "-ec", "\n".join(shlex.join(line.split()) for line in commands[: 3 + limits]), cwd=folder
    )

    def read(method, branch="limit"):
        with uproot.open(folder / f"higgsCombineTest.{method}.mH120.root") as file:
            return file["limit"][branch].array(library="np").tolist()

    best, low, high = read("MultiDimFit", "r")
    return Figures(
        *read("Significance"), best, low - best, high - best, read("AsymptoticLimits") if limits else None
    )


ROOFIT = """
import json, sys
import ROOT

ROOT.RooMsgService.instance().setGlobalKillBelow(ROOT.RooFit.ERROR)
ROOT.Math.MinimizerOptions.SetDefaultPrintLevel(-1)
limits, found = sys.argv[1] == "True", []
for path in sys.argv[2:]:
    if path.endswith(".json"):
        workspace = ROOT.RooWorkspace("combined")
        assert ROOT.RooJSONFactoryWSTool(workspace).importJSON(path)
    else:
        file = ROOT.TFile(path)
        workspace = file["combined"]
    model, data = workspace["ModelConfig"], workspace["obsData"]
    mu = model.GetParametersOfInterest().first()
    nll = model.GetPdf().createNLL(data, GlobalObservables=model.GetGlobalObservables() or ROOT.RooArgSet())

    def minimised():
        minimiser = ROOT.RooMinimizer(nll)
        minimiser.setPrintLevel(-1), minimiser.setPrintEvalErrors(-1), minimiser.setEps(0.01)
        minimiser.migrad() and minimiser.migrad()
        return minimiser, nll.getVal()

    minimiser, best = minimised()
    minimiser.hesse(), minimiser.minos([mu])
    value = mu.getVal()
    down, up = mu.getAsymErrorLo() or mu.getMin() - value, mu.getAsymErrorHi()
    mu.setVal(0), mu.setConstant()
    found.append([max(2 * (minimised()[1] - best), 0) ** 0.5, value, down, up])
print(json.dumps(found))
"""


def by_roofit(root, histfactory, hs3):
    """For the workspace that hist2workspace makes, and for the one that ROOT reads from HS3."""
    root.run(*advised(histfactory / "README_histfactory.txt", "hist2workspace ")[0].split(), cwd=histfactory)
    paths = histfactory / "workspace_combined_measurement_model.root", hs3 / "workspace.json"
    return [Figures(*row) for row in json.loads(root.python(ROOFIT, False, *paths).splitlines()[-1])]
