"""The inner-loop Asimov fit, and the engine's fit with a parameter in each bin, against stock cabinetry."""

import io
import warnings
from contextlib import redirect_stdout
from typing import Any

import cabinetry
import numpy as np

from benchmarks.timing import Ratio, interleave
from vhbb_decorr.engine.asimov import asimov_significance
from vhbb_decorr.engine.cabinetry_fit import confirmed_fit

_MASS = np.arange(35, 210, 10)


def _templates() -> np.ndarray:
    """(processes, regions, bins): a peak, a second one below it and three continua, as in VH(bb)."""
    rng = np.random.default_rng(0)

    def peak(centre: float, width: float) -> np.ndarray:
        shape = np.exp(-0.5 * ((_MASS - centre * rng.uniform(0.95, 1.05, (4, 1))) / width) ** 2) + 0.01
        return shape / shape.sum(axis=1, keepdims=True) * rng.uniform(0.1, 0.4, (4, 1))

    sizes_and_shapes = [(350, 115, 14), (1000, 85, 12), (18000, 70, 70), (2700, 75, 70), (6400, 150, 60)]
    return np.array([size * peak(centre, width) for size, centre, width in sizes_and_shapes])


def _workspace(templates: np.ndarray, mc_statistics: bool) -> dict[str, Any]:
    def sample(process: int, region: int) -> dict[str, Any]:
        values = templates[process, region]
        modifiers: list[dict[str, Any]] = [{"name": f"norm{process}", "type": "normfactor", "data": None}]
        if mc_statistics:
            errors = np.sqrt(0.5 * values if process else 0.01 * values).tolist()
            modifiers.append({"name": f"staterror_r{region}", "type": "staterror", "data": errors})
        return {"name": f"p{process}", "data": values.tolist(), "modifiers": modifiers}

    processes, regions = (range(size) for size in templates.shape[:2])
    return {
        "version": "1.0.0",
        "channels": [{"name": f"r{r}", "samples": [sample(p, r) for p in processes]} for r in regions],
        "observations": [{"name": f"r{r}", "data": templates[:, r].sum(axis=0).tolist()} for r in regions],
        "measurements": [{"name": "m", "config": {"poi": "norm0", "parameters": []}}],
    }


def _model(workspace: dict[str, Any]) -> tuple[Any, list[float]]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "jsonschema.RefResolver", DeprecationWarning)
        return cabinetry.model_utils.model_and_data(workspace, asimov=True)


def measure(scale: float) -> list[Ratio]:
    with redirect_stdout(io.StringIO()):  # MINUIT's remarks
        return _measure(scale)


def _measure(scale: float) -> list[Ratio]:
    templates = _templates()
    flat = templates.reshape(len(templates), -1)
    model, data = _model(_workspace(templates, mc_statistics=False))
    repeats, found = 50, {}

    def fast() -> None:
        for _ in range(repeats):
            found["fast"] = asimov_significance(flat[0], flat[1:])

    def stock() -> None:
        found["stock"] = cabinetry.fit.significance(model, data).observed_significance

    def null_fit() -> None:
        start = [float(name != "norm0") for name in model.config.par_names]
        cabinetry.fit.fit(model, data, init_pars=start, fix_pars=[value == 0 for value in start])

    seconds = interleave({"fast": fast, "stock": stock, "null": null_fit}, max(1, round(15 * scale)))
    each = seconds["fast"] / repeats
    detail = f"{each * 1e3:.2f} ms; {found['fast']:.4f}σ against {found['stock']:.4f}σ; model building apart"
    ratios = [
        Ratio(
            "inner-loop Asimov fit", "cabinetry.fit.significance", seconds["stock"] / each, 50, detail=detail
        ),
        Ratio("inner-loop Asimov fit", "cabinetry's background-only fit alone", seconds["null"] / each, 50),
    ]

    # The stock fit's time grows with the square of the bins, so a quick run takes one region.
    workspace = _workspace(templates if scale >= 0.5 else templates[:, :1, ::3], mc_statistics=True)
    model, data = _model(workspace)
    seconds = interleave(
        {"engine": lambda: found.update(engine=confirmed_fit(workspace, True).significance), "stock": stock},
        max(1, round(3 * scale)),
    )
    detail = f"{seconds['engine']:.2f} s; {found['engine']:.4f}σ against {found['stock']:.4f}σ"
    speed_up = seconds["stock"] / seconds["engine"]
    return [
        *ratios,
        Ratio(
            "fit with MC-statistical parameters", "cabinetry.fit.significance", speed_up, None, detail=detail
        ),
    ]
