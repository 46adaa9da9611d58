"""A workspace with all that our builders seldom make."""

import numpy as np

from vhbb_decorr.engine.likelihood import modifier
from vhbb_decorr.handover.stored_fit import StoredFit
from vhbb_decorr.statistics.results import Result


def awkward_fit(scale=1.0, suffix="", mc_error=0.1):
    """`suffix` renames the channels and every parameter that two analyses would not share."""

    def sample(name, values, *modifiers):
        return {"name": name, "data": (scale * np.array(values)).tolist(), "modifiers": list(modifiers)}

    def shape(name, down, up):
        return modifier(
            name, "histosys", {"lo_data": [scale * y for y in down], "hi_data": [scale * y for y in up]}
        )

    def norm(name, down, up):
        return modifier(name, "normsys", {"lo": down, "hi": up})

    def errors(values):
        return modifier(f"staterror_2 AND b{suffix}", "staterror", [scale * y for y in values])

    mu, free, held = (modifier(name, "normfactor") for name in ("mu", f"r{suffix}", f"k-factor{suffix}"))
    bins = modifier(f"spectrum{suffix}", "shapefactor")
    first = [
        sample("ggH", [0, 6, 12, 0], mu, norm("lumi", 0.98, 1.02), norm("1 theory", 0.5, 1.4)),
        sample(
            "2HDM",
            [1, 4, 1, 0],
            mu,
            held,
            shape("jes", [2, 4, 0, 0], [0, 3.5, 2, 0.5]),
            norm("jes", 0.95, 1.1),
        ),
        sample(
            "data_obs",
            [40, 30, 20, 10],
            free,
            shape("jes", [42, 30, 19, 9], [38, 31, 21, 10]),
            norm("held", 0.8, 1.2),
        ),
        sample("rare", [3, 4, 5, 0], errors([3 * mc_error, 4 * mc_error, 5 * mc_error, 0])),
        sample("interference", [0, -1.5, 0.5, 0]),
        sample("QCD[1]", [10, 8, 6, 4], bins),
        sample("closure", [0, 0, 0, 0], shape(f"closure{suffix}", [0, -2, -3, 0], [0, 2, 3, 0])),
    ]
    second = [
        sample("QCD[1]", [100, 80, 60, 40], bins),
        sample("ggH", [0, 2, 3, 0], norm("lumi", 0.98, 1.02)),
    ]
    channels = {f"2 AND b{suffix}": (first, [57, 55, 52, 13]), f"côté{suffix}": (second, [96, 88, 60, 41])}
    parameters = [
        {"name": held["name"], "inits": [1.3], "fixed": True},
        {"name": "held", "inits": [0.5], "fixed": True},
    ]
    workspace = {
        "version": "1.0.0",
        "channels": [{"name": name, "samples": samples} for name, (samples, _) in channels.items()],
        "observations": [
            {"name": name, "data": [scale * n for n in seen]} for name, (_, seen) in channels.items()
        ],
        "measurements": [{"name": "analysis", "config": {"poi": "mu", "parameters": parameters}}],
    }
    observed = {"significance": 2.0, "signal_strength": 1.0, "signal_strength_uncertainty": 0.5}
    axes = {name: ("m: [GeV]", [0, 1, 2, 3, 5]) for name in channels}
    return StoredFit("odd", workspace, Result(asimov_significance=2.0, observed=observed), axes)
