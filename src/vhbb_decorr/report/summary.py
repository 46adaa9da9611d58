"""The answer in words, and the tables that compare analyses."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from vhbb_decorr.assessment import study
from vhbb_decorr.config.background_settings import SIMULATION
from vhbb_decorr.config.cut_search_settings import optimised_name
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.report.table import MISSING, Table, flatness, gain, number

Analyses = Mapping[str, Mapping[str, Any]]


def baseline(analyses: Analyses, chosen: str | None) -> tuple[str, float | None]:
    """The cut-based analysis that gains are quoted against: the `chosen` one, or else the best."""
    cuts = _cuts(analyses)
    name = chosen if chosen and chosen in cuts else max(cuts, key=cuts.__getitem__, default="cuts")
    return name, cuts.get(name)


def _cuts(analyses: Analyses) -> dict[str, float]:
    return {name: entry["asimov_significance"] for name, entry in _templated(analyses, "cuts").items()}


def _templated(analyses: Analyses, kind: str) -> Analyses:
    return {
        name: entry for name, entry in analyses.items() if entry["kind"] == kind and not _from_data(entry)
    }


def _from_data(entry: Mapping[str, Any]) -> bool:
    return entry.get("background", SIMULATION) != SIMULATION


def tight_flatness(entry: Mapping[str, Any]) -> float | None:
    """The lowest 1/JSD of the tight regions; for cuts, of all regions."""
    values = [entry["inverse_jsd"][name] for name in entry["tight_regions"] or entry["inverse_jsd"]]
    return min((value for value in values if value is not None), default=None)


def answer(analyses: Analyses, scan: pd.DataFrame | None, chosen: str | None) -> list[str]:
    """Which method and λ, what gain, how flat."""
    sentences = []
    if scan is not None and (choice := study.recommend(scan)):
        seeds = f"median of {choice.seeds} seeds" if choice.seeds > 1 else "one seed"
        sentences.append(
            f"{choice.series} at λ = {choice.lam:g} reaches {choice.significance:.2f}σ ({seeds})"
            f"{_against(choice.significance, analyses, chosen)}, with 1/JSD of "
            f"{flatness(choice.inverse_jsd)} or more in the tight regions."
        )
        rule = f"1/JSD ≥ {study.FLAT_ENOUGH:g}"
        sentences.append(
            f"It is the most sensitive point of the scan with {rule}. λ was chosen on these same events."
            if choice.is_flat
            else f"No point of the scan reaches {rule}: this is the flattest."
        )
    models = _templated(analyses, "classifier")
    # By flatness and not by significance, so that the lead is never the luckiest of several seeds.
    levels = {"flat": 0, "residual": 1, "unknown": 2, "sculpted": 3}
    for name in sorted(models, key=lambda n: levels[(models[n]["verdict"] or {"level": "unknown"})["level"]]):
        entry, value = models[name], models[name]["asimov_significance"]
        how = [] if name == entry["method"] else [entry["method"]]
        if entry.get("steps") != 0:  # a given score that was only flattened has neither
            how += ["λ adapted" if entry["lam"] is None else f"λ = {entry['lam']:g}", f"seed {entry['seed']}"]
        listed = ", ".join(how)
        gains = _against(value, analyses, chosen, entry["categories"])
        sentences.append(
            f"{f'{name} ({listed})' if how else name} reaches {value:.2f}σ{gains}, with 1/JSD of "
            f"{flatness(tight_flatness(entry))} or more in the tight regions."
        )
    sentences += [_relying(name, entry) for name, entry in analyses.items() if _from_data(entry)]
    if not sentences and (cuts := _cuts(analyses)):
        best = max(cuts, key=cuts.__getitem__)
        sentences.append(
            f"The best cut-based analysis, {best}, reaches {cuts[best]:.2f}σ. No classifier is fitted yet."
        )
    if any(entry["blinded"] for entry in analyses.values()):
        sentences.append("Collision data in the signal window are blinded.")
    return sentences or ["The events are selected. Nothing is fitted yet."]


def _relying(name: str, entry: Mapping[str, Any]) -> str:
    """Its significance is not compared with the template fits', which trust the simulation for more."""
    source = (
        "takes its background from data" if entry["background"] == "data" else "pools its categories' spectra"
    )
    text = f"{name} {source} and expects {entry['asimov_significance']:.2f}σ"
    size, whole = entry["background_model"]["closure_uncertainty"], entry["asimov_significance_systematics"]
    if size is not None and whole is not None:
        text += f", or {whole:.2f}σ with all uncertainties, of which closure is {size:.2f} in μ"
    is_sculpted = (entry["verdict"] or {}).get("level") == "sculpted"
    return f"{text}. Do not trust it: the background is SCULPTED." if is_sculpted else f"{text}."


def _against(value: float, analyses: Analyses, chosen: str | None, categories: int | None = None) -> str:
    """The gains on the baseline, and on the cuts optimised with as many regions, or else on the best cuts."""
    cuts, (name, _) = _cuts(analyses), baseline(analyses, chosen)
    alike = optimised_name(categories or 2)
    rival = alike if alike in cuts else max(cuts, key=cuts.__getitem__, default="")
    shown = [other for other in dict.fromkeys([name, rival]) if cuts.get(other)]
    parts = [f"{gain(value, cuts[other])} on {other} ({cuts[other]:.2f}σ)" for other in shown]
    return f", {' and '.join(parts)}" if parts else ""


def _gains(name: str, reference: float | None) -> str:
    return f"Gains are against {name}. " if reference else ""


def comparison(analyses: Analyses, chosen: str | None) -> Table:
    """A row for each analysis."""
    name, reference = baseline(analyses, chosen)
    header = ["analysis", "Asimov σ", "gain", "Δμ (stat.)", "with MC stat.", "with syst.", "Δμ (total)"]
    header += ["1/JSD", "closure", "shape"]
    rows = [
        [
            analysis,
            number(entry["asimov_significance"], 2, entry["asimov_significance_error"]),
            MISSING if _from_data(entry) else gain(entry["asimov_significance"], reference),
            number(entry["signal_strength_uncertainty"]),
            number(entry["asimov_significance_mcstat"]),
            number(entry["asimov_significance_systematics"]),
            number(entry["signal_strength_uncertainty_systematics"]),
            flatness(tight_flatness(entry)),
            number(entry["closure"]["value"], 2, entry["closure"]["error"])
            if entry.get("closure")
            else MISSING,
            entry["verdict"]["level"] if entry["verdict"] else MISSING,
        ]
        for analysis, entry in analyses.items()
    ]
    caption = (
        f"Expected significances; ± is the bootstrap error from the simulation's size. {_gains(name, reference)}"
        "Δμ is the uncertainty on the signal strength. 1/JSD is the lowest of the tight regions (for cuts, of all)."
    )
    if any(entry.get("closure") for entry in analyses.values()):
        caption += (
            " Closure is the μ that a fit which relies on flatness finds in the simulated background alone."
        )
    return Table(header, rows, caption).without_empty_columns()


def inference(analyses: Analyses) -> Table | None:
    """Observed results and limits, where there are any."""
    rows = []
    for name, entry in analyses.items():
        observed, limit = entry["observed"] or {}, entry["limit"] or {}
        band = limit.get("expected")
        if observed or limit:
            rows.append(
                [
                    name,
                    number(observed.get("significance")),
                    number(observed.get("signal_strength"), 2, observed.get("signal_strength_uncertainty")),
                    f"{number(band[2])} ({number(band[1])} to {number(band[3])})" if band else MISSING,
                    number(limit.get("observed")),
                ]
            )
    header = ["analysis", "observed σ", "signal strength", "expected limit (±1σ)", "observed limit"]
    caption = (
        "Limits are 95% CLs upper limits on the signal strength."
        if any(r[3] != MISSING for r in rows)
        else ""
    )
    return Table(header, rows, caption).without_empty_columns() if rows else None


def scan_table(scan: pd.DataFrame, analyses: Analyses, chosen: str | None) -> Table:
    """A row for each method and λ of a scan."""
    name, reference = baseline(analyses, chosen)
    rows = [
        [
            point["series"],
            f"{point['lam']:g}",
            number(point["median"]),
            number(point["spread"]),
            gain(point["median"], reference),
            flatness(point["inverse_jsd"]),
            *(str(point[key] or MISSING) for key in ("seeds", "warned", "failed")),
        ]
        for point in study.over_seeds(scan).to_dict("records")
    ]
    header = ["method", "λ", "Asimov σ", "spread", "gain", "1/JSD", "seeds", "warned", "failed"]
    caption = (
        f"Medians over seeds; the spread is their standard deviation. {_gains(name, reference)}"
        "1/JSD is the lower of the tight regions."
    )
    return Table(header, rows, caption).without_empty_columns()


def cutflow_table(cutflow: Mapping[str, Mapping[str, int]], blinded: set[str]) -> Table:
    """The last count of a `blinded` dataset, less the sidebands in the plots, would give the window away.

    So would a count that is hardly larger.
    """
    cuts = list(next(iter(cutflow.values())))
    rows = [[cut, *(f"{counts[cut]:,}" for counts in cutflow.values())] for cut in cuts]
    for place, (name, counts) in enumerate(cutflow.items(), 1):
        for row, cut in zip(rows, cuts, strict=True):
            if name in blinded and counts[cut] - counts[cuts[-1]] <= 3 * counts[cuts[-1]] ** 0.5:
                row[place] = "blinded"
    return Table(["cut", *cutflow], rows, "Unweighted events left after each cut.")


def yield_table(yields: Mapping[str, Mapping[str, float]], luminosity: float | None) -> Table:
    groups = list(next(iter(yields.values())))
    rows = [
        [name, *(number(own[group], 1) for group in groups)] for name, own in yields.items() if name != DATA
    ]
    basis = f"at {luminosity:g} fb⁻¹" if luminosity else "as the weights in the files give them"
    return Table(["process", *groups], rows, f"Expected events {basis}.")
