"""Which analysis a report leads with, and whether it can be recommended."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from vhbb_decorr.assessment import study
from vhbb_decorr.config.background_settings import SIMULATION, BackgroundSettings, split_name
from vhbb_decorr.config.cut_search_settings import optimised_name
from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.statistics.results import MC_STATISTICS, STATISTICAL, SYSTEMATICS, Result

Analyses = Mapping[str, Result]

MODELS = (SYSTEMATICS, MC_STATISTICS, STATISTICAL)
"""How the keys of a fit's figures end, from the fullest model to the barest."""
_BY_TRUST = ("data", "smooth", "pooled", SIMULATION)
_DISTORTION = {"flat": 0, "unknown": 0, "residual": 1, None: 2, "sculpted": 3}


@dataclass(frozen=True, eq=False)
class Findings:
    """All that the answer follows from."""

    fitted: Analyses = field(default_factory=dict)
    scored: Analyses = field(default_factory=dict)
    """The results of `decorrelate` without their fits, the newest first."""
    scan: pd.DataFrame | None = None
    chosen_baseline: str | None = None
    plain: Collection[str] = ()
    """The models that have neither a penalty nor a transform."""
    settings: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """The section `fit` of the config that each analysis was fitted with."""

    def tolerance(self, name: str) -> float:
        return self.settings.get(name, {}).get("bias_tolerance", BackgroundSettings().bias_tolerance)

    def cuts(self, source: str = SIMULATION) -> Analyses:
        return {n: e for n, e in self.fitted.items() if e.kind == "cuts" and e.background == source}

    @property
    def baseline(self) -> str | None:
        """The cut-based analysis that gains are quoted against: the config's, or else the best."""
        cuts = self.cuts()
        return self.chosen_baseline if self.chosen_baseline in cuts else _strongest(cuts)

    def rival(self, entry: Result) -> str | None:
        """The cuts that were optimised with as many regions and the same background, or else the best."""
        cuts = self.cuts(entry.background)
        alike = optimised_name(entry.categories or 2)
        return next((name for name in cuts if base_name(name, cuts[name]) == alike), _strongest(cuts))


@dataclass(frozen=True, eq=False)
class Lead:
    """An analysis with its `entry`, or a scan's `choice`."""

    name: str
    is_recommended: bool
    entry: Result = field(default_factory=Result)
    choice: study.Choice | None = None


def base_name(name: str, entry: Result) -> str:
    """The model or the cuts of an analysis."""
    return name if entry.background == SIMULATION else split_name(name)[0]


def fullest(*entries: Result) -> str:
    """The first of `MODELS` that all of these were fitted with."""
    return next((end for end in MODELS if all(e.expected(end) is not None for e in entries)), "")


def lead(findings: Findings) -> Lead | None:
    """Classifiers are ranked by what they do to the mass, and never by their significance."""
    classifier = _best(_lowest_seeds(findings.fitted), findings) or _best(_newest(findings.scored), findings)
    choice = None if findings.scan is None else study.recommend(findings.scan)
    if classifier and classifier.entry.objections and (stand_in := _quotable_cuts(findings)):
        return Lead(stand_in, False, findings.fitted[stand_in])
    if classifier and (classifier.is_recommended or not (choice and choice.is_flat)):
        return classifier
    if choice:
        return Lead(f"{choice.series} at λ = {choice.lam:g}", choice.is_flat, choice=choice)
    name = _quotable_cuts(findings) or _strongest(findings.cuts()) or next(iter(findings.fitted), None)
    return None if name is None else Lead(name, False, findings.fitted[name])


def in_order(analyses: Analyses, first: Lead | None) -> Analyses:
    """The lead, the other fits of its model, the other classifiers, and the cuts."""

    def rank(name: str) -> tuple[bool, ...]:
        entry = analyses[name]
        is_twin = first is not None and base_name(name, entry) == base_name(first.name, first.entry)
        return not (first and name == first.name), not is_twin, entry.kind == "cuts"

    return {name: analyses[name] for name in sorted(analyses, key=rank)}


def _quotable_cuts(findings: Findings) -> str | None:
    """The analysis without a classifier to lead with: one whose background the user asked to take from data."""
    for source in _BY_TRUST:
        cuts = findings.cuts(source)
        if name := _strongest({name: entry for name, entry in cuts.items() if not entry.objections}):
            return name
    return None


def _strongest(cuts: Analyses) -> str | None:
    model = fullest(*cuts.values())
    return max(cuts, key=lambda name: cuts[name].expected(model) or 0, default=None)


def _lowest_seeds(fitted: Analyses) -> Analyses:
    """A verdict is as much a matter of luck as a significance, so one seed stands for all of a recipe."""

    def recipe(entry: Result) -> list[Any]:
        return [entry.method, entry.lam, entry.steps, entry.categories]

    models = {name: entry for name, entry in fitted.items() if entry.kind == "classifier"}
    return {
        name: entry
        for name, entry in models.items()
        if (entry.seed or 0)
        == min(other.seed or 0 for other in models.values() if recipe(other) == recipe(entry))
    }


def _newest(scored: Analyses) -> Analyses:
    """Of the results on the latest table, the latest of each recipe."""
    judged = {name: entry for name, entry in scored.items() if entry.auc is not None}
    latest = next(((entry.table, entry.rows) for entry in judged.values()), None)
    names: dict[Any, str] = {}
    for name, entry in judged.items():
        if (entry.table, entry.rows) == latest:
            names.setdefault((entry.method, entry.lam, *entry.features), name)
    return {name: judged[name] for name in names.values()}


def _best(candidates: Analyses, findings: Findings) -> Lead | None:
    def rank(own: Lead) -> tuple[Any, ...]:
        trust = _BY_TRUST.index(own.entry.background)
        return (
            not own.is_recommended,
            bool(own.entry.objections),
            base_name(own.name, own.entry) in findings.plain,
            _DISTORTION[own.entry.level],
            trust if own.is_recommended else -trust,  # only a flat score may take its background from data
            own.entry.method != TrainingSettings().method,
            own.entry.level != "flat",
        )

    leads = [Lead(name, _is_sound(name, entry, findings), entry) for name, entry in candidates.items()]
    return min(leads, key=rank, default=None)


def _is_sound(name: str, entry: Result, findings: Findings) -> bool:
    size = entry.bound
    if entry.objections or (size is not None and size > findings.tolerance(name)):
        return False
    if base_name(name, entry) in findings.plain:
        return entry.level == "flat" and size is not None
    return entry.level in ("flat", "unknown") or (entry.level == "residual" and size is not None)
