"""A model and its categories in words, for a notebook."""

from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

from vhbb_decorr.model.categories import Categories

_HELD_OUT = {
    "folds": "{} folds: every event is scored by a network that did not train on it",
    "third": "trained on a third of the events, and scores the rest",
    "none": "none: it trained on all events, and scores only new ones",
}


def model_facts(model: Any) -> dict[str, str]:
    """Of a `Model`. One that was put together by hand may have no `info`."""
    info, network = model.info, next(iter(model.networks.values()))[0]
    trained = []
    if info.get("steps"):
        strength = "λ adapted" if info.get("lam") is None else f"λ = {info['lam']:g}"
        trained = [strength, f"{info['steps']:,} steps", f"seed {info.get('seed')}"]
    parts = [f"layers of {_listed(len(bias) for _, bias in network.layers[:-1])}"] * (len(network.layers) > 1)
    parts += [f"{len(network.forest.features)} trees"] if network.forest else []
    parts += ["a transform"] * bool(network.transforms)
    checks = [check["train_against_test"] for check in info.get("checks", ()) if check.get("held_out")]
    areas = [check["auc_test"] for check in checks if check.get("auc_test") is not None]
    return {
        "method": _listed([info.get("method", "unknown"), *trained]),
        "inputs": _listed(model.inputs),
        "decorrelated from": _listed(model.protected) if model.is_decorrelated else "nothing",
        "independent of": _listed(info.get("nuisance", ())),
        "groups": f"{model.group} = {_listed(model.networks)}" if model.group else "",
        "made of": "; ".join(parts),
        "cross-validation": _HELD_OUT[model.split.kind].format(model.split.folds),
        "held-out AUC": f"{min(areas):.3f} to {max(areas):.3f}, by fold and group" if areas else "",
        "warnings": " ".join(info.get("warnings", ())),
    }


def category_facts(categories: Categories | None, group: str | None) -> dict[str, str]:
    if categories is None:
        return {"categories": "none"}
    names = f"1 to {categories.count}" if categories.count else "1 (loose) and 2 (tight)"
    facts = {"categories": f"{names}, by rising score; 0 is below them"}
    for value, rows in categories.thresholds.items():
        spans = (
            dict.fromkeys(f"{end(by_fold):.3g}" for end in (min, max)) for by_fold in zip(*rows, strict=True)
        )
        label = "thresholds" if value is None else f"thresholds, {group} = {value}"
        facts[label] = _listed(" to ".join(span) for span in spans) + ", by fold" * (len(rows) > 1)
    return facts


def _listed(items: Iterable[Any]) -> str:
    return ", ".join(map(str, items))


def facts_html(title: str, facts: Mapping[str, str]) -> str:
    """All text stays text: the classes keep MathJax from reading dollars."""
    left = 'style="text-align: left; vertical-align: top; padding-right: 1em"'
    rows = "".join(
        f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(text)}</td></tr>"
        for name, text in facts.items()
        if text
    )
    return f'<div class="tex2jax_ignore mathjax_ignore"><strong>{escape(title)}</strong><table>{rows}</table></div>'
