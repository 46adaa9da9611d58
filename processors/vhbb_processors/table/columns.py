"""What each branch of a table is for: a weight, an event number, a variation, or a column."""

import difflib
import posixpath
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from typing import Any

from vhbb_decorr import Config, ConfigError, TableEvents, Tree


def stand_ins(item: Any, way: str, names: Collection[str]) -> dict[str, str]:
    """For a systematic of the type `branches`, the formula that replaces each branch that it varies."""
    given = getattr(item, way)
    if isinstance(given, dict):
        return given
    pairs = ((name, _renamed(name, given, item.nominal)) for name in names if name.endswith(item.nominal))
    return {name: varied for name, varied in pairs if varied in names}


def varied_tree_names(item: Any, way: str, tree: Tree) -> list[str]:
    """For a systematic of the type `tree`, the names that the one which stands in for this may have."""
    given, nominal = getattr(item, way), tree.name.partition(";")[0]
    if item.nominal or "{}" in given:
        return [_renamed(nominal, given, item.nominal)]
    beside = posixpath.join(posixpath.dirname(nominal), given)
    return list(dict.fromkeys([given, beside, nominal + given]))


def first_sibling(tree: Tree, names: Iterable[str]) -> Tree | None:
    return next((other for name in names if (other := tree.sibling(name)) is not None), None)


def _renamed(name: str, given: str, nominal: str) -> str:
    return (given if "{}" in given else "{}" + given).replace("{}", name.removesuffix(nominal))


def varied_trees(tree: Tree, config: Config) -> dict[str, Tree]:
    """The trees of this file that systematics name and that have events, by variation."""
    found = {
        f"{item.name}_{way}": first_sibling(tree, varied_tree_names(item, way, tree))
        for item in config.systematics
        if item.type == "tree"
        for way in item.directions
    }
    return {name: other for name, other in found.items() if other is not None and other.entries}


def kept_columns(events: TableEvents, config: Config, keep: Sequence[str]) -> dict[str, str]:
    """The branches that become columns, by column name, each as "number" or "text"."""
    tree = events.tree
    kinds = dict.fromkeys(tree.flat_numbers, "number") | dict.fromkeys(tree.texts, "text")
    named = {*keep, *config.input.distinct}
    spent = set(_spent(events, config))
    others = [other.names for other in varied_trees(tree, config).values()]

    def is_kept(*names: str) -> bool:
        matches = any(fnmatchcase(name, pattern) for name in names for pattern in keep)
        return not named.isdisjoint(names) or (matches and spent.isdisjoint(names))

    return {
        name: kinds[branch]
        for name, branch in events.spellings.items()
        if branch in kinds and not events.is_reserved(name) and is_kept(name, branch)
        if branch not in tree.faults and all(branch in names for names in others)
    }


def _spent(events: TableEvents, config: Config) -> Iterator[str]:
    """Weights, event numbers and varied values. As inputs they could tell which sample a row is from."""
    formulas = [*events.roles(config.input).values(), *config.input.weight_factors]
    for item in config.systematics:
        if item.type in ("weight", "replacement_weight"):
            formulas += [item.up, item.down or ""]
        elif item.type == "branches":
            yield from (
                n for way in item.directions for n in stand_ins(item, way, events.tree.names).values()
            )
    for formula in formulas:
        yield formula
        if re.fullmatch(r"[\w.\s]+([*/][\w.\s]+)*", formula):  # in any other, a name may be a momentum
            yield from map(str.strip, re.split("[*/]", formula))


def check_named(events: TableEvents, config: Config, columns: Collection[str], is_mc: bool) -> None:
    """Refuse a config that names a column which this file cannot give."""
    tree, training, inputs = events.tree, config.training, config.input
    named = {
        f"training.{key}": [names] if isinstance(names := getattr(training, key), str) else names or ()
        for key in ("inputs", "protect", "group", *["nuisance"] * is_mc)
        if key in training.model_fields_set  # a processor's defaults hold only where they can
    }
    named["cut_search"] = config.cut_search if "cut_search" in config.model_fields_set else ()
    named["input.distinct"] = () if is_mc else set(inputs.distinct) - set(events.roles(inputs).values())
    named["input.keep"] = [
        name for name in inputs.keep or () if not re.search(r"[*?[]", name) and name not in tree.names
    ]
    for key, names in named.items():
        for name in names:
            if name not in columns and name not in ("weight", "run", "luminosityBlock", "event"):
                raise ConfigError(f"{key}: {_cause(name, events, columns, is_mc)}")


def _cause(name: str, events: TableEvents, columns: Collection[str], is_mc: bool) -> str:
    tree, known = events.tree, events.spellings
    if name not in tree.names and name not in known:
        near = difflib.get_close_matches(name, [*columns], 1, 0.8)
        return (
            f"{tree.path} has no column '{name}'. "
            + (f"Did you mean '{near[0]}'? " if near else "")
            + "Every file must have it"
            + ("." if is_mc else ", collision data too: leave out what only simulation knows.")
        )
    if fault := tree.faults.get(known.get(name, name)):
        place = "" if fault.row is None else f", {tree.place(fault.row)}"
        return f"{tree.path}, column '{name}'{place}: {fault.cause}"
    if known.get(name, name) not in (*tree.flat_numbers, *tree.texts):
        return f"'{name}' is not one value for each event. Pick one: input.columns: {{first: '{name}[0]'}}."
    if events.is_reserved(name):
        return (
            f"the event table keeps the name '{name}' for itself. Give the branch another, with "
            f"input.columns: {{my_{name}: {name}}}, and name that."
        )
    if name not in known:
        spelled = next(key for key, branch in known.items() if branch == name)
        return f"expressions cannot hold the name '{name}', so its column is '{spelled}'. Write that."
    return (
        f"the branch '{name}' is not kept. Add it to input.keep, which may also hold '*'. Every tree of a "
        "systematic must have it too."
    )
