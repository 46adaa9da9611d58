"""All that speaks against quoting a significance. The terminal, the report and the recommendation read it here.

A doubt that `withholds` takes the observed significance and limit out of the result, and stands in their place.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.engine.fitting import Fit, goodness_of_fit
from vhbb_decorr.fit.backgrounds.closure import Closure
from vhbb_decorr.fit.model.channels import Channel, listing
from vhbb_decorr.foundation.events import IDENTITY
from vhbb_decorr.statistics.bins import event_weights
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.statistics.gaps import find_gaps
from vhbb_decorr.statistics.results import Doubt, Observed, Result, Trust
from vhbb_decorr.templates.formulas import column, sample_weights
from vhbb_decorr.templates.processes import Processes

_POOR_FIT, _REJECTED_FIT = 0.01, 0.001
_SKEWED = 0.2
"""The skewness of 25 events. With fewer, a Gaussian MC error lets chance pass 2σ in over 4%."""
_UNDERSTATED = 1.3
"""A variance that is so much too small lets chance pass 2σ in 4%."""
_SIZEABLE = 0.2
"""From this share of the background's yield, a process's own gap counts."""
_TOGETHER = 0.15
"""Counts that vary by so much more than Poisson's let chance pass 2σ in 3%."""
_ZERO = 1e-9
_KEEPS_STRENGTH = ("unchecked", "misfit")
"""With these doubts alone the fitted signal strength is still shown, as the measurement of a known peak."""
_MORE_EVENTS = "Simulate more background at the signal's mass, or use fewer and looser categories."


def sample_gap(sample: pd.DataFrame, config: FitConfig, processes: Processes) -> tuple[float, float] | None:
    """The masses under the signal that the background sample leaves out, as the data's sidebands do."""
    if config.mass is None or config.mass not in sample or not processes.backgrounds:
        return None
    mass, weight, process = column(sample, config.mass), sample_weights(sample, config), sample["process"]
    used = np.isfinite(mass) & (weight != 0)
    signal, background = (
        used & process.isin(names).to_numpy() for names in (processes.signals, processes.backgrounds)
    )
    found = list(find_gaps(mass[background], mass[signal], weight[signal]))
    for name in processes.backgrounds if len(processes.backgrounds) > 1 else ():
        if (
            weight[rows := background & (process == name).to_numpy()].sum()
            > _SIZEABLE * weight[background].sum()
        ):
            found += find_gaps(mass[rows], mass[signal], weight[signal], open_ended=False)
    return (min(low for low, _ in found), max(high for _, high in found)) if found else None


def of_candidates(sample: pd.DataFrame, config: FitConfig, processes: Processes) -> list[Doubt]:
    """Whether an event's rows fall together in mass and category. A Poisson fit would count them as independent.

    `sample` must hold no hidden data.
    """
    if config.mass is None or not {config.mass, "event"} <= set(sample):
        return []
    sample = sample[np.isfinite(column(sample, config.mass))]
    is_signal = sample["process"].isin(processes.signals)
    rows, identity = (
        sample[~is_signal],
        [name for name in ("process", "dataset", *IDENTITY) if name in sample],
    )
    event = pd.util.hash_pandas_object(rows[identity], index=False).to_numpy()
    if not is_signal.any() or len(pd.unique(event)) > (1 - _TOGETHER / 4) * len(event):
        return []
    width = 2 * np.ptp(np.quantile(column(sample, config.mass)[is_signal], [0.25, 0.75])) or 1.0
    cells = pd.DataFrame({"bin": column(rows, config.mass) // width, "category": rows.get("category", 0)})

    def pairs(events: np.ndarray) -> int:
        sizes = cells.assign(event=events).value_counts().to_numpy()
        return int(sizes @ (sizes - 1))

    # Rows that are independent of each other meet as often as those of different events do.
    chance = pairs(np.random.default_rng(0).permutation(event))
    excess = pairs(event) - chance - 4 * np.sqrt(chance + 1)
    if excess < _TOGETHER * len(rows):
        return []
    reason = (
        "Several rows of one event have like masses and scores, so the counts vary about "
        f"{1 + (pairs(event) - chance) / len(rows):.1f} times as much as the fit takes them to."
    )
    return [Doubt(kind="candidates", reason=reason, cure="Keep one candidate of each event.", withholds=True)]


def of_templates(channels: Sequence[Channel], gap: tuple[float, float] | None) -> list[Doubt]:
    """Whether simulated templates know the background under the signal."""
    if gap:
        reason = f"{_gap_text(gap)}, so its templates would count every event there as signal."
        cure = "If it is the data's sidebands, fit with --background smooth."
        return [Doubt(kind="gap", reason=reason, cure=cure, withholds=True)]
    rows = []
    for channel in channels:
        processes, spectrum = channel.spectrum.processes, channel.spectrum
        values, variances = map(processes.background, channel.nominal)
        # A process with large weights may have no event in the region, though it has some beside it.
        lacking = event_weights(Histogram(*map(processes.background, spectrum.inclusive)))
        lacking = np.maximum.reduceat(lacking, channel.starts) * (variances > 0)
        # And a bin that happens to hold none of a process's large weights looks surer than its neighbours.
        each = [sums[0] * event_weights(sums, reach=2) for sums in zip(*channel.nominal, strict=True)]
        usual = np.maximum(processes.background(np.array(each)), variances)
        rows.append([processes.signal(channel.nominal.values), values, variances, lacking, usual])
    signal, values, variances, lacking, usual = np.hstack(rows)
    # How far an event in each bin moves the signal strength, and from that the skewness of the sample's noise.
    response = signal / (values + variances)
    one_event = np.average(response * lacking, weights=response * signal + 1e-300)
    third = response**3 @ (variances**2 / values) + one_event**3
    second = response**2 @ (values + variances)
    if third <= _SKEWED * second**1.5 and response**2 @ (values + usual) <= _UNDERSTATED * second:
        return []
    reason = (
        "The simulation has too few background events under the signal to say how large its error is there."
    )
    return [
        Doubt(
            kind="thin", reason=reason, cure=f"{_MORE_EVENTS} --background smooth needs none.", withholds=True
        )
    ]


def of_flatness(
    judged: Result, settings: FitSettings, gap: tuple[float, float] | None, made_flat: bool
) -> list[Doubt]:
    """Whether a fit may take all categories to have one spectrum. `made_flat` says that the score was made so."""
    doubts, text = [], judged.verdict.text if judged.verdict else ""
    if judged.level == "sculpted" or (not made_flat and judged.level != "flat"):
        if judged.level != "sculpted":
            text = f"The selection was not decorrelated, so the background may be SCULPTED. {text}"
        reason = f"DO NOT TRUST THIS FIT: it needs a selection that is flat in the mass. {text}"
        cure = "Use a decorrelated score, such as the default method's, or the fit to simulated templates."
        if made_flat:
            cure = "Train on more background or without the inputs that give the mass away, or fit simulated templates."
        doubts.append(Doubt(kind="sculpted", reason=reason, cure=cure, withholds=judged.level == "sculpted"))
    elif judged.level == "residual" and (judged.bound is None or judged.bound > settings.bias_tolerance):
        cure = "Try a higher --transfer-order, or make the score flatter."
        doubts.append(
            Doubt(kind="residual", reason=f"This fit relies on flatness. {text}", cure=cure, withholds=False)
        )

    closure = Closure.of(judged.closure)
    if settings.closure is None and np.isnan(closure.size):
        cause = _gap_text(gap) if gap else "No closure could be measured in a simulated background"
        reason = f"{cause}, so nothing shows that the score has no bump of its own under the signal."
        cure = (
            "Quote the fit without a classifier, inclusive@smooth. Or measure the closure in a simulation or a "
            "control sample, and give it as --closure."
        )
        doubts.append(Doubt(kind="unchecked", reason=reason, cure=cure, withholds=True))
    elif settings.closure is None and closure.is_blind:
        reason = (
            "The simulation has next to no background events under the signal in the categories that it fills, so "
            f"it cannot show a bump of the score there: each such event stands for μ = {closure.one_event:.2g}."
        )
        doubts.append(Doubt(kind="thin", reason=reason, cure=_MORE_EVENTS, withholds=True))
    return doubts


def of_fit(fit: Fit, closure: Closure) -> list[Doubt]:
    """Whether the fit to the collision data ended well."""
    doubts, likelihood, best = [], fit.likelihood, fit.best.point
    # A yield of 0 is an answer. At any other bound the fit would have gone on.
    stuck = (best[:, None] == likelihood.bounds).any(axis=1) & ~likelihood.fixed & (np.abs(best) > _ZERO)
    if stuck.any():
        reason = f"In the fit to the collision data, {listing(fit.labels(stuck))} ended on a bound."
        cure = "Widen the Bounds of a NormFactor. For a systematic, find what the model lacks."
        doubts.append(Doubt(kind="bound", reason=reason, cure=cure, withholds=True))
    if not fit.is_determined:
        reason = "The collision data do not determine the signal strength, since the background can take its shape."
        cure = "Use more bins or regions, or list a background that peaks like it under fit.fixed_normalisations."
        doubts.append(Doubt(kind="undetermined", reason=reason, cure=cure, withholds=True))
    # A transform carries its sample's noise into the data, and the closure has paid for that.
    allowed = 1 + np.nan_to_num(closure.error / closure.fit_error) ** 2
    return doubts + misfit(fit, "the collision data", allowed)


def misfit(fit: Fit, what: str, allowed: float = 1.0) -> list[Doubt]:
    """Of a fit to data, which are called `what`. It withholds if even `allowed` times the noise is too little."""
    quality = goodness_of_fit(fit)
    if quality.p_value is None or quality.p_value >= _POOR_FIT:
        return []
    reason = (
        f"The model does not describe {what}: the goodness of fit is p = {quality.p_value:.2g} "
        f"(saturated χ² of {quality.deviance:.1f} for {quality.degrees_of_freedom} degrees of freedom)."
    )
    cure = "Do not trust the signal strength before the post-fit plots are understood."
    withholds = chdtrc(quality.degrees_of_freedom, quality.deviance / allowed) < _REJECTED_FIT
    return [Doubt(kind="misfit", reason=reason, cure=cure, withholds=withholds)]


def with_trust(result: Result, doubts: Sequence[Doubt]) -> Result:
    """The result with its doubts, which lead its warnings, and without the figures that they withhold."""
    objections = [doubt for doubt in doubts if doubt.withholds]
    trust = Trust(
        quoted=not objections, doubts=list(doubts), withheld=result.observed if objections else None
    )
    texts = [doubt.text + " No significance is quoted." * doubt.withholds for doubt in doubts]
    result = result.but(trust=trust, warnings=texts + result.warnings)
    if objections and (seen := result.observed):
        shown = seen.but(significance=None, asymptotic_significance=None)
        if any(doubt.kind not in _KEEPS_STRENGTH for doubt in objections):
            blank = dict.fromkeys(Observed.model_fields.keys() - {"goodness_of_fit", "method"})
            shown = seen.but(**blank)
        limit = result.limit and result.limit.but(observed=None, asymptotic=None)
        return result.but(observed=shown, limit=limit)
    return result


def _gap_text(gap: tuple[float, float]) -> str:
    return f"The background sample has no events from {gap[0]:.4g} to {gap[1]:.4g}, where the signal lies"
