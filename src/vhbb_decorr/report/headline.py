"""The answer in plain words, for the page, a notebook and the terminal alike."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from vhbb_decorr.assessment import study
from vhbb_decorr.config.background_settings import SIMULATION
from vhbb_decorr.report.key_figures import KeyFigure, included, key_figures
from vhbb_decorr.report.recommendation import Findings, Lead, base_name, fullest
from vhbb_decorr.report.tables import score_summary
from vhbb_decorr.report.tables.table import gain
from vhbb_decorr.statistics.results import Result

_EFFECTS = {
    "flat": "keeps {}",
    "unknown": "shows no distortion of {}, though the sample is too small to rule one out",
    "residual": "distorts {} measurably",
    "sculpted": "sculpts {}, which can fake a signal",
    None: "could not be checked for a distortion of {}",
}
_SOURCES = {
    SIMULATION: "takes its background from simulation",
    "data": "takes its background from data",
    "smooth": "takes its background from a smooth curve through the data",
    "pooled": "pools its categories' simulated spectra",
}


@dataclass(frozen=True)
class Headline:
    answer: str
    figures: Sequence[KeyFigure] = ()
    remarks: Sequence[str] = ()

    def lines(self) -> list[str]:
        return [self.answer, *(f"{f.label}: {f.value}. {f.meaning}" for f in self.figures), *self.remarks]


def headline(findings: Findings, lead: Lead | None) -> Headline:
    unjudged = [score_summary.answer(n, e)[0] for n, e in findings.scored.items() if e.auc is None]
    if lead is None:
        first, *rest = unjudged or ["The events are selected. Nothing is fitted yet."]
        return Headline(first, remarks=rest)
    remarks = [*_standing(lead, findings), *_fits(lead, findings), *_scan(lead, findings), *unjudged]
    blinded = [findings.settings.get(name, {}) for name, own in findings.fitted.items() if own.blinded]
    if blinded and all(own.get("blind", ()) is None for own in blinded):
        remarks.append(
            "Collision data are blinded at every mass: fit.blind sets a window, and --unblind shows them."
        )
    elif blinded:
        remarks.append("Collision data in the signal window are blinded.")
    return Headline(_answer(lead, findings), key_figures(lead, findings), remarks)


def _answer(lead: Lead, findings: Findings) -> str:
    name, entry = lead.name, lead.entry
    if choice := lead.choice:
        if choice.is_flat:
            return (
                f"The scan recommends {name}, which expects to see the signal at {choice.significance:.2f}σ."
            )
        return (
            f"No point of the scan keeps the background's mass spectrum well enough. The flattest is {name}."
        )
    if entry.objections:
        return f"No significance is quoted for {name}. {' '.join(doubt.text for doubt in entry.objections)}"
    if name in findings.fitted:
        spectrum = "the background's mass spectrum"
        does = f"expects to see the signal at {entry.expected(fullest(entry)):.2f}σ"
        if entry.observed and (seen := entry.observed.significance) is not None:
            does += f", and observes {seen:.2f}σ"
    else:
        spectrum = f"the background's shape in {' and '.join(entry.protected) or 'any column'}"
        does = (
            f"keeps {entry.background_efficiency:.1%} of the background at a cut that keeps "
            f"{entry.signal_efficiency:.0%} of the signal"
        )
    effect = _EFFECTS[entry.level].format(spectrum)
    if entry.level == "flat" and entry.bound is None:
        effect = f"shows no distortion of {spectrum}"
    if entry.kind == "cuts":
        judged = f" Its selection {effect}." if entry.level else ""
        has_classifier = any(other.kind == "classifier" for other in findings.fitted.values())
        start = (
            "No classifier's significance can be quoted" if has_classifier else "No classifier is fitted yet"
        )
        return f"{start}. The analysis {name} {does}.{judged}"
    if lead.is_recommended:
        return f"The recommended analysis, {name}, {does}. It {effect}."
    tolerance = findings.tolerance(name)
    if entry.level in ("flat", "unknown") and base_name(name, entry) not in findings.plain and entry.bound:
        more = np.ceil((entry.bound / tolerance) ** 2)
        return (
            f"The analysis {name} {does}. It {effect}, so it is not yet recommended. About {more:.0f} times the "
            "simulated background would decide."
        )
    return f"No classifier here can be recommended: {name} {effect}."


def _standing(lead: Lead, findings: Findings) -> Iterator[str]:
    entry = lead.entry
    if lead.choice:
        return
    if entry.kind == "cuts":
        if entry.cuts:
            yield "Its cuts were optimised on these same events, which favours them."
    elif base_name(lead.name, entry) in findings.plain and not lead.is_recommended:
        yield f"{lead.name} was trained without decorrelation. The default method has it."
    models = {base_name(name, own) for name, own in findings.fitted.items() if own.kind == "classifier"}
    if len(models | {name for name, own in findings.scored.items() if own.auc is not None}) > 1:
        yield "Classifiers are ranked by how well they keep the spectrum, never by significance or among seeds."


def _fits(lead: Lead, findings: Findings) -> Iterator[str]:
    """The lead's model with each background that it has, and every other fit that relies on flatness."""
    model = base_name(lead.name, lead.entry)
    for name, entry in sorted(findings.fitted.items(), key=lambda item: item[0] != lead.name):
        if base_name(name, entry) != model and entry.background == SIMULATION and not entry.objections:
            continue
        text = f"{name} {_SOURCES[entry.background]}"
        if entry.objections and entry.level != "sculpted":
            yield (
                f"{text}."
                if name == lead.name
                else f"{text}. No significance is quoted. {entry.objections[0].text}"
            )
            continue
        if name != lead.name and not entry.objections:
            end = fullest(entry)
            text += f" and expects {entry.expected(end):.2f}σ {included(entry, end)}"
        if entry.background != SIMULATION and entry.level == "sculpted":
            yield f"{text}. Do not trust it: the background is SCULPTED."
        else:
            yield f"{text}.{_against_cuts(entry, findings)}"


def _against_cuts(entry: Result, findings: Findings) -> str:
    """With the same uncertainties on both sides."""
    if entry.kind == "cuts" or (name := findings.rival(entry)) is None:
        return ""
    rival = findings.fitted[name]
    end = fullest(entry, rival)
    ours, theirs = (own.expected(end) or 0.0 for own in (entry, rival))
    terms = (
        "on the same terms" if end == fullest(entry) else f"against its {ours:.2f}σ, {included(entry, end)}"
    )
    counts = [len(own.region_significance) for own in (rival, entry)]
    regions = (
        "as many regions"
        if counts[0] == counts[1]
        else f"{counts[0]} region{'s' * (counts[0] != 1)} against its {counts[1]}"
    )
    text = f" Without a classifier, {name} expects {theirs:.2f}σ {terms}, in {regions}"
    if not theirs:
        return f"{text}."
    outcome = "gains" if ours >= theirs else "loses"
    return f"{text}: the classifier {outcome} {gain(ours, theirs)[1:]}."


def _scan(lead: Lead, findings: Findings) -> Iterator[str]:
    choice = lead.choice or (None if findings.scan is None else study.recommend(findings.scan))
    if choice is None:
        return
    seeds = f"median of {choice.seeds} seeds" if choice.seeds > 1 else "one seed"
    text = (
        f"In the scan of the penalty's strength λ, {choice.series} at λ = {choice.lam:g} reaches "
        f"{choice.significance:.2f}σ ({seeds}, {included(Result(), '')})."
    )
    if cuts := {name: entry.asimov_significance or 0.0 for name, entry in findings.cuts().items()}:
        best = max(cuts, key=cuts.__getitem__)
        text += (
            f" That is {gain(choice.significance, cuts[best])} on the best cuts, {best} ({cuts[best]:.2f}σ)."
        )
    if choice.is_flat:
        yield f"{text} It is the most sensitive of the flat points, and λ was chosen on these same events."
    else:
        yield f"{text} It is the flattest point, but not flat enough to recommend."
