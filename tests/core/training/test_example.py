import runpy
from pathlib import Path

import numpy as np

SCRIPT = Path(__file__).parents[3] / "examples/nuisance.py"


def test_in_the_toys_fit_the_systematic_costs_only_a_score_that_depends_on_the_generator():
    script = runpy.run_path(str(SCRIPT))
    events = script["generate"](100_000, np.random.default_rng(0))
    growth = []
    for score in events["x"], events["x"] + events["y"]:
        shares = script["templates"](events, score)
        growth.append(script["error_on_mu"](shares, 100, True) / script["error_on_mu"](shares, 100, False))
    assert growth[0] < 1.03 and growth[1] > 1.15
