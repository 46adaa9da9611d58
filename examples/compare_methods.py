"""The methods and their options side by side, as medians over seeds.

    python examples/compare_methods.py FILESET --out DIR [--config FILE] [--seeds 5] [--only NAME...]

Finished models are kept, so a second call goes on where the first stopped.
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np

from vhbb_decorr import Analysis, AnalysisWarning

VARIANTS = {
    **{name: {"method": name} for name in ("plain", "disco", "mode", "emax", "mind")},
    "mind+quantile": {},
    **{f"mind_target_{flat}": {"method": "mind", "target_flatness": flat} for flat in (100, 500)},
    "mind_per_process": {"method": "mind", "per_process": True},
    "four": {"categories": 4},
    "twelve": {"categories": 12},
}


def dip(templates: dict, region: str) -> float:
    """By how many percent Z + jets at 70 to 100 GeV falls short of its inclusive share."""
    own = templates["regions"][region]
    if "Zjets" not in own["processes"]:
        return np.nan
    window = (np.array(own["edges"][:-1]) >= 70) & (np.array(own["edges"][1:]) <= 100)
    selected, inclusive = np.array(own["processes"]["Zjets"]["values"]), np.array(own["inclusive"]["Zjets"])
    return 100 * (1 - (selected @ window / selected.sum()) / (inclusive @ window / inclusive.sum()))


def row(entries: list[dict], templates: list[dict], cuts: float) -> dict[str, str]:
    def median(key: str) -> float:
        return np.median([entry[key] for entry in entries])

    def tight(value) -> np.ndarray:
        return np.median([[value(entry, name) for name in entry["tight_regions"]] for entry in entries], 0)

    found = [entry["asimov_significance"] for entry in entries]
    fake = [tight(lambda e, name, key=key: e["spurious_signal"][name][key]) for key in ("value", "error")]
    dips = [dip(own, entry["tight_regions"][0]) for entry, own in zip(entries, templates, strict=True)]
    return {
        "Asimov σ": f"{np.median(found):.2f} ({min(found):.2f} to {max(found):.2f})",
        "gain": f"{np.median(found) / cuts - 1:+.1%}",
        "with MC stat.": f"{median('asimov_significance_mcstat'):.2f}",
        "1/JSD": ", ".join(f"{value:.0f}" for value in tight(lambda e, name: e["inverse_jsd"][name])),
        "noise floor": ", ".join(f"{v:.0f}" for v in tight(lambda e, name: e["inverse_jsd_floor"][name])),
        "closure": " ± ".join(
            f"{np.median([entry['closure'][key] for entry in entries]):.2f}" for key in ("value", "error")
        ),
        "spurious signal": ", ".join(f"{v:.2f} ± {error:.2f}" for v, error in zip(*fake, strict=True)),
        "Z + jets dip": f"{np.median(dips):.0f}%",
        "flat": str(sum(entry["verdict"]["level"] == "flat" for entry in entries)),
        "warned": str(sum(bool(entry["warnings"]) for entry in entries)),
    }


def compare(analysis: Analysis, variant: str, seeds: int, steps: int | None = None) -> dict[str, str]:
    settings = {"steps": steps} | VARIANTS[variant]
    categories = settings.pop("categories", None)
    names = [f"{variant}_{seed}" for seed in range(seeds)]
    for seed, name in enumerate(names):
        analysis.train(name=name, seed=seed, **settings)
    analysis.score(names, categories=categories)
    results = analysis.fit(["cuts_paper", *names])["analyses"]
    templates = [json.loads((analysis.directory / "fits" / n / "templates.json").read_text()) for n in names]
    cuts = results["cuts_paper"]["asimov_significance"]
    return {"variant": variant} | row([results[name] for name in names], templates, cuts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("fileset", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--config", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", AnalysisWarning)  # the table counts them
    analysis = Analysis(arguments.out, arguments.config)
    analysis.select(arguments.fileset)
    for index, variant in enumerate(arguments.only):
        cells = compare(analysis, variant, arguments.seeds)
        lines = [cells, ["---"] * len(cells), cells.values()]
        print(*(f"| {' | '.join(line)} |" for line in lines[2 if index else 0 :]), sep="\n", flush=True)
