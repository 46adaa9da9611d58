"""One simulation of a scenario, taken through the product, and many data sets fitted with what came of it."""

import warnings
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm, qmc

from benchmarks.calibration.scenarios import HIGH, LOW, SCENARIOS, Process, Scenario
from vhbb_decorr import AnalysisWarning, Config, FitError, Model, decorrelate
from vhbb_decorr.assessment.model_noise import no_noise, transform_noise
from vhbb_decorr.config.category_settings import CategorySettings
from vhbb_decorr.engine.cabinetry_fit import fitting
from vhbb_decorr.engine.fitting import Fit
from vhbb_decorr.engine.likelihood import Likelihood, Spec, observations
from vhbb_decorr.engine.limits import EXCLUDED, Exclusion
from vhbb_decorr.engine.toys import toy_significance
from vhbb_decorr.fit.backgrounds.closure import Closure
from vhbb_decorr.fit.checks.trust import of_fit
from vhbb_decorr.fit.diagnostics import uses_toys
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.model.classifier import held_out_scores
from vhbb_decorr.pipeline.analysing import Prepared, prepare
from vhbb_decorr.templates.category_search import choose_categories
from vhbb_decorr.templates.collisions import Collisions, count_collisions
from vhbb_decorr.templates.event_stream import Events
from vhbb_decorr.templates.regions import category_config, classifier_regions, regions_of

_TOYS = 600
"""Fewer than a user's fit draws, which can only add noise to the rates."""
_WORTH_TOYS = 1.0
"""A result that the formulae put under 1σ, or at a CLs over 0.25, is far from any threshold and gets no toys."""
_TRUTH = 2**13


def trial(name: str, seed: int, data_sets: int) -> dict[str, int]:
    """Counts of what happened with one new simulation, and so many new data sets with and without a signal."""
    scenario, rng = SCENARIOS[name], np.random.default_rng([seed, *name.encode()])
    with warnings.catch_warnings(), TemporaryDirectory() as folder, fitting():
        warnings.simplefilter("ignore", AnalysisWarning)
        prepared, background, signal = _prepared(scenario, rng, Path(folder))
        found, judged = Counter(simulations=1, data_sets=data_sets), prepared.judged
        found[f"verdict {judged.level}"] += 1
        if (
            judged.bound is not None
            and judged.closure
            and judged.closure.fit_error
            and scenario.background != "simulation"
        ):
            bias = _bias(prepared.workspaces.observing(Collisions(background, False)))
            found.update(bounds=1, bounds_held=int(abs(bias) / judged.closure.fit_error <= judged.bound))
        if any(doubt.withholds for doubt in prepared.doubts):
            return found

        def drawn(strength: float) -> Fit | None:
            """The fit to a new data set, if its result is quoted."""
            means = [b + strength * s for b, s in zip(background, signal, strict=True)]
            counts = [
                scenario.candidates * rng.poisson(mean / scenario.candidates).astype(float) for mean in means
            ]
            workspace = prepared.workspaces.observing(Collisions(counts, False))
            likelihood = Likelihood.of(workspace)
            fit = Fit.of(likelihood, likelihood.data(observations(workspace)))
            closure = Closure() if scenario.background == "simulation" else Closure.of(judged.closure)
            return None if any(doubt.withholds for doubt in of_fit(fit, closure)) else fit

        # CLs covers any signal that is too weak to see, so one of three errors is the harder test.
        fullest = prepared.workspaces.by_model[prepared.workspaces.fullest]
        injected = 3 * Fit.of(Likelihood.of(fullest)).scale
        for _ in range(data_sets):
            try:
                if fit := drawn(0.0):
                    toys = uses_toys(fit, prepared.settings)
                    z = (
                        toy_significance(fit, _TOYS)
                        if toys and fit.significance > _WORTH_TOYS
                        else fit.significance
                    )
                    found.update(quoted=1, toys=int(toys), above_2=int(z > 2), above_3=int(z > 3))
                if fit := drawn(injected):
                    found.update(limits=1, covered=int(_covers(fit, injected, prepared)))
            except FitError:
                found["failed"] += 1
    return found


def _covers(fit: Fit, strength: float, prepared: Prepared) -> bool:
    if fit.signal_strength >= strength:
        return True
    exclusion = Exclusion(fit.likelihood, fit.data)
    cls = exclusion.asymptotic_cls(strength)[0]
    if cls < 0.25 and uses_toys(fit, prepared.settings):
        cls = exclusion.toy_cls([strength], _TOYS)[0, 0]
    return bool(cls >= EXCLUDED)


def _bias(workspace: Spec) -> float:
    """The signal strength, of either sign, in the workspace's observations."""
    likelihood = Likelihood.of(workspace)
    bounds, fixed = likelihood.bounds.copy(), likelihood.fixed.copy()
    bounds[likelihood.poi], fixed[likelihood.constrained] = (-np.inf, np.inf), True
    likelihood = replace(likelihood, bounds=bounds, fixed=fixed)
    data = likelihood.data(observations(workspace))
    return likelihood.minimum(data, likelihood.nominal(0.0)).point[likelihood.poi]


def _prepared(scenario: Scenario, rng: np.random.Generator, folder: Path) -> tuple[Prepared, Any, Any]:
    """The analysis of a new simulation, and the true background and signal in each of its regions."""
    processes = {"signal": scenario.signal, **scenario.backgrounds}
    table = pd.concat([p.sample(rng).assign(process=name) for name, p in processes.items() if p.simulated])
    if scenario.gap:
        table = table[(table["process"] == "signal") | ~table["mass"].between(*scenario.gap)]
    table = _with_given_score(scenario, table, 0)
    table = table.loc[table.index.repeat(scenario.candidates)].reset_index(drop=True)
    model = _model(scenario, table, rng)

    def scored(rows: pd.DataFrame) -> pd.DataFrame:
        return (
            held_out_scores(model, rows)
            if model
            else rows.assign(score=rows["given"], fold=rows["event"] % 2)
        )

    fit = {
        "binning": {"bins": scenario.bins, "range": [LOW, HIGH]},
        "background": scenario.background,
        "bootstrap": 20,
    }
    config = Config.model_validate(
        {
            "processor": "table",
            "training": {"protect": ["mass"], "group": None},
            "fit": fit | dict(scenario.fit),
        }
    )
    table, folds = scored(table), model.split.folds if model else 2
    regions = regions_of("inclusive", config, [None])
    background, signal = (
        scored(_with_given_score(scenario, pd.concat([_truth(p, rng) for p in parts]), 10**9)).assign(
            process=DATA
        )
        for parts in (scenario.backgrounds.values(), [scenario.signal])
    )
    background["weight"] *= scenario.candidates
    signal["weight"] *= scenario.candidates
    if scenario.score != "none":
        regions = classifier_regions(config, [None])
        # Without a simulated background, the categories come with the model from elsewhere.
        elsewhere = [
            replace(p, simulated=20_000).sample(rng) for p in scenario.backgrounds.values() if not p.simulated
        ]
        others = [scored(_with_given_score(scenario, rows.assign(process="other"), 0)) for rows in elsewhere]
        chosen_on = pd.concat([table, *others])
        order = None if scenario.background == "simulation" else config.fit.transfer_order
        categories = choose_categories(
            replace(Events.of(chosen_on), folds=folds),
            "signal",
            CategorySettings(count=3),
            None,
            regions,
            order,
        )
        regions = category_config(categories, regions)
        for rows in (table, background, signal):
            rows["category"] = categories.assign(rows["score"], None, rows["fold"])

    data = background.assign(weight=rng.poisson(background["weight"]).astype(float)).query("weight > 0")
    events = replace(
        Events.of(pd.concat([table, data], ignore_index=True).astype({"process": "category"})), folds=folds
    )
    noise = partial(transform_noise, model, applied=False) if model else no_noise
    prepared = prepare(
        events, regions, folder, signal="signal", settings=config.fit, unblind=True, noise_of=noise
    )
    fitted = prepared.workspaces.model.config
    truth = [count_collisions(Events.of(rows), fitted, None) for rows in (background, signal)]
    return prepared, *(found and found.counts for found in truth)


def _with_given_score(scenario: Scenario, table: pd.DataFrame, first_event: int) -> pd.DataFrame:
    given = table["x"] + scenario.sculpting(table["mass"].to_numpy())
    return table.assign(given=given, event=first_event + np.arange(len(table))).reset_index(drop=True)


def _model(scenario: Scenario, table: pd.DataFrame, rng: np.random.Generator) -> Model | None:
    if scenario.score not in ("flattened", "trained"):
        return None
    how: dict[str, Any] = {"score": "given"}
    if scenario.score == "trained":
        how = {"features": ["given", "mass"], "steps": 300, "trees": 50, "seed": int(rng.integers(10**6))}
    labelled = table.drop(columns="process").assign(label=table["process"] == "signal")
    roles: dict[str, Any] = {"label": "label", "protect": "mass", "weight": "weight", "identity": "event"}
    return decorrelate(labelled, **roles, **how, config={"fit": {"bootstrap": 20}}).model


def _truth(process: Process, rng: np.random.Generator) -> pd.DataFrame:
    """Weighted events that give the process's expected counts far more precisely than any data set.

    They are spread evenly, by a Sobol sequence, over the mass and over a wider range of `x`.
    """
    count = 32 * _TRUTH if process.expected > 1e4 else 8 * _TRUTH
    first, second = qmc.Sobol(2, rng=rng).random(count).clip(1e-12).T
    mass, offset = LOW + (HIGH - LOW) * first, norm.ppf(second, 0.7, 1.5)
    weight = process.shape(mass) * norm.pdf(offset) / norm.pdf(offset, 0.7, 1.5)
    weight *= process.expected * process.in_data / weight.sum()
    return pd.DataFrame({"mass": mass, "x": process.shift + offset, "weight": weight})
