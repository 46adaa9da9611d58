"""Cuts, a plain classifier and the default under each background model: the tables of docs/backgrounds.md.

    python examples/compare_backgrounds.py FILESET --out DIR [--seeds 5] [--toys 500]

It is written for the 0-lepton analysis. Models and each one's figures are kept in DIR, so a second call goes
on where the first stopped.
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np

from vhbb_decorr import Analysis, AnalysisWarning, Model
from vhbb_decorr.assessment.region_flatness import assess_regions
from vhbb_decorr.config.category_settings import CategorySettings
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.engine.asimov import expected_significance
from vhbb_decorr.engine.likelihood import Likelihood, bare_workspace
from vhbb_decorr.fit.backgrounds.closure import closure
from vhbb_decorr.fit.backgrounds.transfer import TransferModel, cells, panels_of_spectra
from vhbb_decorr.pipeline import fitting
from vhbb_decorr.pipeline.directory.rundir import RunDirectory
from vhbb_decorr.pipeline.run import Run, stage_config
from vhbb_decorr.pipeline.scores import scoring
from vhbb_decorr.templates.partition import partition, stacked
from vhbb_decorr.templates.processes import Processes
from vhbb_decorr.templates.region_spectra import fill_spectra
from vhbb_decorr.templates.regions import category_config

DISTORTIONS = {
    "bow": lambda t: 1 + 0.1 * (1 - 2 * ((t["mbb"].clip(30, 210) - 120) / 90) ** 2),
    "bump": lambda t: 1 + 0.05 * np.exp(-0.5 * ((t["mbb"] - 115) / 20) ** 2),
    "MET": lambda t: 1 + 0.2 * np.tanh((t["met"] - 200) / 100),
    "ΔR": lambda t: 1 + 0.2 * np.tanh(t["dr_bb"] - 1.6),
}
# The plain classifier gets the default's inputs, folds and trees.
METHODS = {"plain": {"method": "plain", "tuned": True, "trees": 400}, "default": {}}


def pseudo_data(events, regions, signal):
    """The expected counts by region: as simulated, and under each distortion of the background."""

    def counts(change):
        def distorted(table):
            return table.assign(
                weight=table["weight"] * np.where(table["process"] == signal, 1, change(table))
            )

        spectra = fill_spectra(events.map(distorted), regions, Processes.selected(events.sample, signal))
        return {s.region.name: s.selected.values.sum(axis=0) for s in spectra}

    return {name: counts(change) for name, change in ({"none": lambda _: 1.0} | DISTORTIONS).items()}


def merging(spectrum):
    """A matrix that moves what lies in a bin without background to its neighbour, as `fit` does."""
    values = spectrum.selected.values
    supported = np.flatnonzero((values[1:] > 0).any(axis=0))
    bins = np.arange(values.shape[1])
    return supported[np.searchsorted(supported[1:], bins, side="right"), None] == bins


def template_model(families, free_bins, mc_errors):
    """A free factor for each process, and with `free_bins` one on the background in each group's mass bins."""
    channels = {}
    for group, family in enumerate(families):
        for category, (values, variances) in enumerate(
            [sums @ merging(own) for sums in own.selected] for own in family
        ):
            name, samples = f"{group}_{category:02}", []
            for process, row in enumerate(values):
                modifiers = [{"name": f"norm_{process}", "type": "normfactor", "data": None}]
                if free_bins and process:
                    modifiers.append({"name": f"bins_{group}", "type": "shapefactor", "data": None})
                if mc_errors:
                    errors = np.sqrt(variances[process]).tolist()
                    modifiers.append({"name": f"mc_{name}", "type": "staterror", "data": errors})
                samples.append(
                    {"name": str(process), "data": row.clip(1e-9).tolist(), "modifiers": modifiers}
                )
            channels[name] = samples
    bounds = [{"name": f"norm_{p}", "bounds": [[0 if p else -np.inf, np.inf]]} for p in range(len(values))]
    likelihood = Likelihood.of(bare_workspace(channels, "norm_0", bounds))

    def strength(counts):
        return likelihood.minimum(np.append(cells(counts), likelihood.centres)).point[likelihood.poi]

    return expected_significance(likelihood), strength


def with_templates(events, regions, signal, free_bins):
    spectra = fill_spectra(events, regions, Processes.selected(events.sample, signal))
    families = [[s for s in spectra if s.group == group] for group in sorted({s.group for s in spectra})]
    significance, strength = template_model(families, free_bins, mc_errors=False)
    counts = pseudo_data(events, regions, signal)
    found = {
        name: strength([own[s.region.name] @ merging(s) for family in families for s in family])
        for name, own in counts.items()
    }
    return found | {"before": significance, "after": template_model(families, free_bins, mc_errors=True)[0]}


def from_data(events, regions, signal, background, toys=0):
    processes, parts = Processes.selected(events.sample, signal), partition(events, regions)
    spectra = fill_spectra(events, parts.config, processes)
    assert all(stacked(own)[0][1:].sum(axis=(0, 1)).all() for own in parts.split(spectra)), "an empty bin"
    panels = panels_of_spectra(parts.split(spectra), FitSettings(background=background))
    model, bias = TransferModel(panels, 1), closure(panels, 1)
    counts = {
        name: cells(list(own.values())) for name, own in pseudo_data(events, parts.config, signal).items()
    }
    found = {name: model.fit(own).point[model.likelihood.poi] for name, own in counts.items()}

    # The closure parameter adds to μ, so the best background-only fit has a spurious signal between 0 and 1.
    asimov, size = model.expected(model.asimov()), bias.size
    fakes = np.linspace(0, 1, 11)
    curve = [model.fit(asimov, fake).deviance + (fake / size) ** 2 for fake in fakes]
    lowest = np.polynomial.Chebyshev.fit(fakes, curve, 6)(np.linspace(0, 1, 10_001)).min()
    found |= {
        "before": np.sqrt(curve[0]),
        "after": np.sqrt(max(lowest, 0)),
        "closure": bias.value,
        "error": bias.error,
    }

    rng = np.random.default_rng(int(asimov.sum() * 1e6))
    for name, mean in {"model": asimov, "simulation": counts["none"]}.items() if toys else ():
        drawn = rng.poisson(mean, (toys, len(mean))).astype(float)
        rises = [model.fit(n, 1.0).deviance - model.fit(n).deviance for n in drawn]
        found[f"coverage_{name}"] = np.mean(np.less(rises, 1))
    return found


def of_cuts(run):
    """The template fits get four optimised regions, and the others three and the events that are left."""
    events = run.events
    four, three = (
        run.regions(run.directory.cuts(fitting.search_cuts(run, n)) / "config.yml") for n in (4, 3)
    )
    return {
        "simulation": with_templates(events, four, run.signal, False),
        "free bins": with_templates(events, four, run.signal, True),
        "pooled": from_data(events, three, run.signal, "pooled"),
        "data": from_data(events, three, run.signal, "data"),
    }


def of_model(run, name, toys):
    model = Model.load(run.directory.model(name))
    scored = scoring.scored(run.events, model)

    def categorised(count, background):
        categories = scoring.categories_for(
            run, scored, CategorySettings(count=count, optimise_for=background)
        )
        events = scoring.categorised(scored, categories, model.group)
        return events, category_config(categories, run.classifier_regions()), run.signal

    templated, estimated = categorised(4, "simulation"), categorised(4, "data")
    free = [with_templates(*own, free_bins=True) for own in (templated, estimated)]
    found = {
        "simulation": with_templates(*templated, free_bins=False),
        "free bins": max(free, key=lambda own: own["after"]),
        "pooled": from_data(*estimated, "pooled"),
        "data": from_data(*estimated, "data", toys),
    }
    noise = scoring.noise_of(run, name, model)
    found["data"]["verdict"] = assess_regions(*estimated, run.config.fit, noise).level
    if toys:
        eight = categorised(8, "data")
        found |= {"pooled, 8": from_data(*eight, "pooled"), "data, 8": from_data(*eight, "data")}
        found["data, categories of the template fit"] = from_data(*templated, "data")
    return found


def kept(path, measure):
    if not path.exists():
        text = json.dumps(measure())
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
    return json.loads(path.read_text())


def show(found, toys):
    header = ["selection", "background", "σ before", "σ after", "closure", *DISTORTIONS]
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for selection, seeds in found.items():
        for background in seeds[0]:
            rows = [own[background] for own in seeds]
            middle = {key: np.median([row[key] for row in rows]) for key in rows[0] if key != "verdict"}
            bias = f"{middle['closure']:+.2f} ± {middle['error']:.2f}" if "closure" in middle else "–"
            moves = [f"{np.median([row[name] - row['none'] for row in rows]):+z.2f}" for name in DISTORTIONS]
            figures = [f"{middle['before']:.2f}", f"{middle['after']:.2f}", bias, *moves]
            print("| " + " | ".join([selection, background, *figures]) + " |")
    rows = [own["data"] for own in found["default"]]
    print()
    for key in ("before", "after", "closure"):
        print(f"default, data, {key}, by seed:", *(f"{row[key]:.2f}" for row in rows))
    print("Verdicts:", *(row["verdict"] for row in rows))
    for name in ("model", "simulation"):
        covered = np.mean([row[f"coverage_{name}"] for row in rows])
        print(f"The 68% interval covers {covered:.1%} of {toys * len(rows)} toys drawn from the {name}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("fileset")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--toys", type=int, default=500, help="for each seed")
    options = parser.parse_args()
    warnings.simplefilter("ignore", AnalysisWarning)
    analysis, directory = Analysis(options.out, workers=1), RunDirectory(options.out)
    if not directory.holds_analysis:
        analysis.select(options.fileset)
    run, folder = Run.of(directory, stage_config(directory, None)), options.out / "comparison"

    def measure(method, seed):
        name = f"{method}_{seed}"
        if not directory.model(name).exists():
            analysis.train(name=name, seed=seed, **METHODS[method])
        return of_model(run, name, options.toys * (method == "default"))

    found = {"cuts": [kept(folder / "cuts.json", lambda: of_cuts(run))]}
    for method in METHODS:
        found[method] = [
            kept(folder / f"{method}_{seed}_{options.toys}.json", lambda m=method, s=seed: measure(m, s))
            for seed in range(options.seeds)
        ]
    show(found, options.toys)


if __name__ == "__main__":
    main()
