"""The few numbers that open a report, each with what it means and what it includes."""

from dataclasses import dataclass

from vhbb_decorr.config.background_settings import SMOOTH
from vhbb_decorr.report.recommendation import Findings, Lead, fullest
from vhbb_decorr.report.tables.table import number
from vhbb_decorr.statistics.results import Result

_SIGNIFICANCE = "How clearly a signal of the predicted size would stand out."
_BARE = "It includes only the data's statistical error, and takes the simulation as exact."
_MU = "μ is the signal's size over the predicted one."


@dataclass(frozen=True)
class KeyFigure:
    label: str
    value: str
    meaning: str


def key_figures(lead: Lead, findings: Findings) -> list[KeyFigure]:
    if choice := lead.choice:
        seeds = f"It is the median of {choice.seeds} seeds." if choice.seeds > 1 else "It is from one seed."
        return [
            _expected(choice.significance, f"{seeds} {_BARE}"),
            _unbounded("A scan does not measure it. Train and fit this point to get it."),
        ]
    entry = lead.entry
    if lead.name in findings.fitted:
        return [
            *(_withheld(entry) if entry.objections else [*_observed(entry), _fitted(entry)]),
            _bias(lead, findings),
        ]
    area = KeyFigure(
        "Area under the ROC curve (AUC)",
        number(entry.auc, 3, entry.auc_error),
        "The chance that a signal event scores above a background event: 0.5 is a guess, and 1 is perfect.",
    )
    value = entry.asimov_significance
    one_cut = [] if value is None else [_expected(value, f"It is that of this one cut. {_BARE}")]
    return [area, *one_cut, _bias(lead, findings)]


def included(entry: Result, model: str) -> str:
    """The uncertainties in one of a fit's models, in a few words."""
    if model != "_systematics":
        return "with MC statistics but no systematics" if model else "with the data's statistical error alone"
    if not entry.background_model or entry.background_model.closure_uncertainty is None:
        return "with MC statistics and the declared systematics"
    return "with MC statistics, the fit's own bias and any declared systematics"


def _expected(value: float | None, more: str) -> KeyFigure:
    return KeyFigure("Expected significance", f"{value:.2f}σ", f"{_SIGNIFICANCE} {more}")


def _fitted(entry: Result) -> KeyFigure:
    model, more = fullest(entry), _BARE
    if model:
        more = (
            f"It is given {included(entry, model)}; MC statistics are the noise of a finite simulation. With the "
            f"data's statistical error alone it is {entry.asimov_significance:.2f}σ."
        )
    if entry.background_model and entry.background_model.closure_uncertainty is None:
        more += " It includes nothing for a bias."
    return _expected(entry.expected(model), more)


def _observed(entry: Result) -> list[KeyFigure]:
    found = entry.observed
    if not found or found.significance is None:
        return []
    strength = number(found.signal_strength, 2, found.signal_strength_uncertainty)
    meaning = f"How clearly the collision data show a signal. The fit finds μ = {strength}, where {_MU}"
    if found.method == "toys":
        meaning += " The events are few, so the significance is from toys."
    return [KeyFigure("Observed significance", f"{found.significance:.2f}σ", meaning)]


def _withheld(entry: Result) -> list[KeyFigure]:
    figures = [KeyFigure("Significance", "not quoted", entry.objections[0].reason)]
    if (found := entry.observed) and found.signal_strength is not None:
        strength = number(found.signal_strength, 2, found.signal_strength_uncertainty)
        figures.append(
            KeyFigure("Signal strength μ", strength, f"{_MU} Its error holds nothing for that doubt.")
        )
    return figures


def _unbounded(reason: str) -> KeyFigure:
    return KeyFigure("Bound on the bias", "not measured", reason)


def _bias(lead: Lead, findings: Findings) -> KeyFigure:
    entry, size = lead.entry, lead.entry.bound
    if size is None or entry.closure is None:
        return _unbounded(_why_unbounded(entry, lead.name in findings.fitted))
    tolerance, closure = findings.tolerance(lead.name), entry.closure
    meaning = (
        f"A fit that takes the background from data finds a fake signal of μ = "
        f"{number(closure.value, 2, closure.error)} in the simulated background alone. {_MU} The bound is "
        f"that size plus twice its error, over that fit's statistical error of {closure.fit_error:.2f}. It is "
        f"{'within' if size <= tolerance else 'above'} the tolerance of {tolerance:g}."
    )
    return KeyFigure("Bound on the bias", f"{size:.2f} × stat. error", meaning)


def _why_unbounded(entry: Result, is_fitted: bool) -> str:
    if entry.kind == "cuts" and entry.level is None:
        if entry.background == SMOOTH:
            return "No score can sculpt this fit. It assumes that the background's spectrum is smooth."
        return "Cuts have one only in a fit that takes its background from data."
    if "closure" not in entry.given():
        return "This result was stored by a release that did not measure it. Make the result again to get it."
    if not is_fitted and entry.weight is None:
        return "It needs weights that are expected numbers of events."
    if entry.closure is None:
        return "It needs a simulated background, in categories that share their bins in the mass."
    return "The fit that measures it has no solution in this sample."
