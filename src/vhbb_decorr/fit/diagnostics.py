"""The optional results of a fit, with cabinetry's plots of them."""

import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import cabinetry
import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from vhbb_decorr.config.fit_schema import Region
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.fit import inference
from vhbb_decorr.fit.inference import Fit
from vhbb_decorr.fit.postfit import postfit, prediction
from vhbb_decorr.fit.uncertainties import parameters
from vhbb_decorr.foundation.errors import FitError
from vhbb_decorr.foundation.progress import progress

KINDS = ("pulls", "ranking", "scan", "limit")
_RANKED = 15
_SIGNAL_COLOUR = "#d55e00"
_BACKGROUND_COLOURS = ("#009e73", "#0072b2", "#999999", "#f0e442", "#cc79a7", "#56b4e9", "#e69f00")
_UNSAVED: dict[str, Any] = {"close_figure": True, "save_figure": False}
_Outcome = tuple[Any, dict[str, Figure]]


def run_diagnostics(
    fit: Fit, settings: FitSettings, signal: str, regions: Sequence[Region], observed: bool, folder: Path
) -> tuple[dict[str, Any], list[str]]:
    """Those that `settings` asks for: their entries in the results, and a warning for each that failed."""
    tasks: dict[str, Callable[[], _Outcome]] = {
        "pulls": lambda: _pulls(fit, settings.minos),
        "ranking": lambda: _ranking(fit),
        "scan": lambda: _scan(fit),
        "limit": lambda: _limit(fit, observed),
        "postfit": lambda: _postfit(fit, signal, regions, observed, settings.overflow != "drop"),
    }
    wanted = [kind for kind in tasks if getattr(settings, kind) or (kind == "pulls" and settings.minos)]
    entry: dict[str, Any] = {"figures": []}
    warnings: list[str] = []
    if not wanted:
        return entry, warnings
    # cabinetry sets matplotlib's global style.
    with progress(f"Fitting: {', '.join(wanted)}", len(wanted)) as advance, mpl.rc_context():
        for kind in wanted:
            try:
                result, figures = tasks[kind]()
            except FitError as error:
                warnings.append(f"There is no result for {kind}, because a fit failed: {error}.")
            else:
                entry |= {kind: result} if kind in KINDS else {}
                for name, figure in figures.items():
                    (folder / "figures").mkdir(exist_ok=True)
                    figure.savefig(folder / "figures" / f"{name}.pdf")
                    figure.savefig(folder / "figures" / f"{name}.png", dpi=130)
                    entry["figures"].append(f"figures/{name}.png")
            advance(1)
    return entry, warnings


def _pulls(fit: Fit, with_minos: bool) -> _Outcome:
    values = parameters(fit, with_minos)
    if not fit.results.uncertainty[fit.systematic].any():  # only a systematic has a pull to draw
        return values, {}
    others = np.array(fit.results.labels)[~fit.systematic].tolist()
    return values, {"pulls": cabinetry.visualize.pulls(fit.results, exclude=others, **_UNSAVED)}


def _ranking(fit: Fit) -> _Outcome:
    if fit.pdf.config.npars == 1:
        return [], {}
    if not fit.is_determined:
        raise FitError("the signal strength is undetermined")
    found = inference.ranking(fit)
    impacts = ("prefit_up", "prefit_down", "postfit_up", "postfit_down")
    order = np.argsort(-np.maximum(np.abs(found.postfit_up), np.abs(found.postfit_down)), kind="stable")
    rows = [{"name": found.labels[i]} | {key: getattr(found, key)[i] for key in impacts} for i in order]
    return rows, {"ranking": cabinetry.visualize.ranking(found, max_pars=_RANKED, **_UNSAVED)}


def _scan(fit: Fit) -> _Outcome:
    found = inference.scan(fit)
    values = {"signal_strength": found.parameter_values, "twice_delta_nll": found.delta_nlls}
    return values, {"scan": cabinetry.visualize.scan(found, **_UNSAVED)}


def _limit(fit: Fit, observed: bool) -> _Outcome:
    found = inference.limit(fit, None if observed else inference.asimov_data(fit, 0.0))
    figure = cabinetry.visualize.limit(found, **_UNSAVED)
    if not observed:
        _relabel(figure, "observed", "Asimov, no signal")
    values = {"expected": found.expected_limit, "observed": found.observed_limit if observed else None}
    return values, {"limit": figure}


def _postfit(fit: Fit, signal: str, regions: Sequence[Region], observed: bool, folds: bool) -> _Outcome:
    predicted = prediction(postfit(fit))
    config = {"Regions": [region.plain() | {"Variable": _settable(region.variable)} for region in regions]}
    backgrounds = [name for name in predicted.model.config.samples if name != signal]
    colours = {signal: _SIGNAL_COLOUR, **dict(zip(backgrounds, itertools.cycle(_BACKGROUND_COLOURS)))}
    figures, data = {}, fit.data[: fit.pdf.config.nmaindata]
    for plot in cabinetry.visualize.data_mc(predicted, data, config=config, colors=colours, **_UNSAVED) or ():
        stack, ratio = plot["figure"].axes
        if folds:
            ratio.set_xlabel(f"{ratio.get_xlabel()} (end bins hold underflow and overflow)")
        if stack.get_yscale() == "linear":
            stack.set_ylim(0, 1.3 * stack.get_ylim()[1])  # the legend stands above the overflow
        if not observed:
            _relabel(plot["figure"], "Data", "Asimov data")
        figures[f"postfit_{plot['region']}"] = plot["figure"]
    return None, figures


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
