"""The optional results of a fit, with cabinetry's plots of them."""

import itertools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import cabinetry
import matplotlib as mpl
import numpy as np
import pyhf
from cabinetry.fit.results_containers import FitResults, LimitResults, RankingResults, ScanResults
from cabinetry.model_utils import ModelPrediction
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.engine.fitting import Fit, Postfit, impacts, parameters, postfit, scan
from vhbb_decorr.engine.limits import EXCLUDED, Exclusion, LimitCurves
from vhbb_decorr.engine.toys import needs_toys
from vhbb_decorr.fit.backgrounds.workspaces import Workspaces
from vhbb_decorr.fit.model.names import Names
from vhbb_decorr.foundation.atomic import writing
from vhbb_decorr.foundation.errors import FitError
from vhbb_decorr.foundation.progress import progress
from vhbb_decorr.statistics.results import Estimate, Limit, Result, Yields

_RANKED = 15
_SIGNAL_COLOURS = ("#d55e00", "#882255", "#ee8866")
_BACKGROUND_COLOURS = ("#009e73", "#0072b2", "#999999", "#f0e442", "#cc79a7", "#56b4e9", "#e69f00")
_UNSAVED: dict[str, Any] = {"close_figure": True, "save_figure": False}
_Outcome = tuple[Result, dict[str, Figure]]


def run_diagnostics(fit: Fit, workspaces: Workspaces, settings: FitSettings, folder: Path) -> Result:
    """Those that `settings` asks for, with a warning for each that failed."""
    tasks: dict[str, Callable[[], _Outcome]] = {
        "pulls": lambda: _pulls(fit, settings.minos),
        "ranking": lambda: _ranking(fit),
        "scan": lambda: _scan(fit),
        "limit": lambda: _limit(fit, workspaces.is_unblinded, settings),
        "postfit": lambda: _postfit(fit, workspaces),
    }
    wanted = [kind for kind in tasks if getattr(settings, kind) or (kind == "pulls" and settings.minos)]
    result, files = Result(), []
    if not wanted:
        return result
    # cabinetry sets matplotlib's global style.
    with progress(f"Fitting: {', '.join(wanted)}", len(wanted)) as advance, mpl.rc_context(), writing(folder):
        for kind in wanted:
            try:
                found, figures = tasks[kind]()
            except FitError as error:
                found = Result(warnings=[f"There is no result for {kind}, because a fit failed: {error}."])
                figures = {}
            result = result.joined(found)
            for name, figure in figures.items():
                (folder / "figures").mkdir(exist_ok=True)
                figure.savefig(folder / "figures" / f"{name}.pdf")
                figure.savefig(folder / "figures" / f"{name}.png", dpi=130)
                files.append(f"figures/{name}.png")
            advance(1)
    return result.but(figures=files)


def uses_toys(fit: Fit, settings: FitSettings) -> bool:
    return needs_toys(fit) if settings.p_values == "auto" else settings.p_values == "toys"


def yields(fit: Fit, channels: Mapping[str, Postfit], names: Names, observed: bool) -> dict[str, Yields]:
    """The events in each region by process."""
    found = {}
    for name, channel in channels.items():
        *parts, total = (
            Estimate(value=value, uncertainty=error)
            for value, error in zip(channel.values[:, -1], channel.errors[:, -1], strict=True)
        )
        if fit.undetermined:  # then the data fix the total, and not how it is shared
            parts = [part.but(uncertainty=None) for part in parts]
        processes = dict(zip(map(names.process, channel.samples), parts, strict=True))
        data = channel.data.sum() if observed else None
        found[names.region(name)] = Yields(processes=processes, total=total, data=data)
    return found


def _pulls(fit: Fit, with_minos: bool) -> _Outcome:
    result = Result(pulls=parameters(fit, with_minos))
    if not fit.errors[fit.systematic].any():  # only a systematic has a pull to draw
        return result, {}
    found = FitResults(fit.best.point, fit.errors, fit.likelihood.labels, fit.correlation, fit.best.deviance)
    return result, {
        "pulls": cabinetry.visualize.pulls(found, exclude=fit.labels(~fit.systematic), **_UNSAVED)
    }


def _ranking(fit: Fit) -> _Outcome:
    if len(fit.errors) == 1:
        return Result(ranking=[]), {}
    if not fit.is_determined:
        raise FitError("the signal strength is undetermined")
    rows, poi = impacts(fit), fit.likelihood.poi
    found = RankingResults(
        np.delete(fit.best.point, poi),
        np.delete(fit.errors, poi),
        [row.name for row in rows],
        *np.transpose([[row.prefit_up, row.prefit_down, row.postfit_up, row.postfit_down] for row in rows]),
    )
    ranked = sorted(rows, key=lambda row: -max(abs(row.postfit_up), abs(row.postfit_down)))
    return Result(ranking=ranked), {
        "ranking": cabinetry.visualize.ranking(found, max_pars=_RANKED, **_UNSAVED)
    }


def _scan(fit: Fit) -> _Outcome:
    found = scan(fit)
    curve = np.array([found.signal_strength, found.twice_delta_nll], float)
    drawn = ScanResults(fit.poi_name, fit.signal_strength, fit.scale, *curve)
    return Result(scan=found), {"scan": cabinetry.visualize.scan(drawn, **_UNSAVED)}


def _limit(fit: Fit, observed: bool, settings: FitSettings) -> _Outcome:
    likelihood = fit.likelihood
    data = fit.data if observed else likelihood.expected(likelihood.nominal(0.0))
    exclusion = Exclusion(likelihood, data)

    def record(curves: LimitCurves, **more: Any) -> Limit:
        return Limit(
            expected=curves.limits[1:].tolist(), observed=curves.limits[0] if observed else None, **more
        )

    curves = exclusion.asymptotic_limits()
    found = record(curves, method="asymptotic")
    if uses_toys(exclusion.fit, settings):
        curves = exclusion.toy_limits(curves, settings.toys)
        found = record(curves, method="toys", asymptotic=found)
    limits, strengths, cls = curves
    drawn = LimitResults(limits[0], limits[1:], cls[:, 0], cls[:, 1:], strengths, 1 - EXCLUDED)
    figure = cabinetry.visualize.limit(drawn, **_UNSAVED)
    if not observed:
        _relabel(figure, "observed", "Asimov, no signal")
    return Result(limit=found), {"limit": figure}


def _postfit(fit: Fit, workspaces: Workspaces) -> _Outcome:
    channels = postfit(fit)
    predicted, names, model = _prediction(channels), workspaces.names, workspaces.model
    titles = {
        names.regions[r.name]: model.config.titles.get(r.variable, r.variable) for r in model.config.regions
    }
    config = {"Regions": [r.plain() | {"Variable": _settable(titles[r.name])} for r in workspaces.regions]}
    signals = [names.samples[name] for name in model.processes.signals]
    backgrounds = [name for name in predicted.model.config.samples if name not in signals]
    colours = dict(zip(signals, itertools.cycle(_SIGNAL_COLOURS)))
    colours |= zip(backgrounds, itertools.cycle(_BACKGROUND_COLOURS))
    figures, data = {}, np.concatenate([channel.data for channel in channels.values()]).tolist()
    for plot in cabinetry.visualize.data_mc(predicted, data, config=config, colors=colours, **_UNSAVED) or ():
        stack, ratio = plot["figure"].axes
        if model.config.folds:
            ratio.set_xlabel(f"{ratio.get_xlabel()} (end bins hold underflow and overflow)")
        if stack.get_yscale() == "linear":
            stack.set_ylim(0, 1.3 * stack.get_ylim()[1])  # the legend stands above the overflow
        if not workspaces.is_unblinded:
            _relabel(plot["figure"], "Data", "Asimov data")
        figures[f"postfit_{plot['region']}"] = plot["figure"]
    return Result(), figures


def _prediction(channels: dict[str, Postfit]) -> ModelPrediction:
    """As cabinetry draws it, which takes the names of samples and channels from a model."""
    factor = [{"name": "scale", "type": "normfactor", "data": None}]
    layout = [
        {
            "name": name,
            "samples": [{"name": s, "data": [1.0] * len(own.data), "modifiers": factor} for s in own.samples],
        }
        for name, own in channels.items()
    ]
    return ModelPrediction(
        pyhf.Model({"channels": layout}, poi_name=None, validate=False),
        [own.values[:-1, :-1].tolist() for own in channels.values()],
        [own.errors[:, :-1].tolist() for own in channels.values()],
        [own.errors[:, -1].tolist() for own in channels.values()],
        "post-fit",
    )


def _settable(title: str) -> str:
    """A formula that cannot be set is shown as it is written."""
    try:
        MathTextParser("path").parse(title)
    except ValueError:
        return title.replace("$", r"\$")
    return title


def _relabel(figure: Figure, old: str, new: str) -> None:
    """cabinetry calls whatever it fitted data. A plot of pseudo-data must not pass for an observation."""
    for axes in figure.axes:
        if (legend := axes.get_legend()) is not None:
            for text in legend.get_texts():
                if text.get_text().startswith(old):
                    text.set_text(text.get_text().replace(old, new))
