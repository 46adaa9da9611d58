"""The input files of a selection, under names that hold nothing of this machine."""

import posixpath
from collections import Counter
from collections.abc import Sequence
from typing import Any
from urllib.parse import unquote, urlsplit

from coffea.processor.executor import WorkItem

from vhbb_decorr.selection.fileset.files import is_remote
from vhbb_decorr.selection.fileset.plan import DatasetPlan


def list_origins(plans: Sequence[DatasetPlan], items: Sequence[WorkItem]) -> list[dict[str, Any]]:
    """For each file that was read: its dataset, its name there, its entries, and how its parts' names start."""
    sources = {(i.dataset, i.filename, i.treename): i.usermeta["part"].partition("-")[0] for i in items}
    return [
        {
            "dataset": plan.name,
            "file": name,
            "entries": seen.summary.entries,
            "source": sources.get((plan.name, seen.file.path, seen.summary.tree)),
        }
        for plan in plans
        for seen, name in zip(plan.files, _names(plan), strict=True)
    ]


def _names(plan: DatasetPlan) -> list[str]:
    """The files' own names. Where those repeat, their folders or their trees tell them apart."""
    paths = [
        unquote(urlsplit(s.file.path).path) if is_remote(s.file.path) else s.file.path for s in plan.files
    ]
    paths = [posixpath.normpath("/" + path.lstrip("/")) for path in paths]
    names = [posixpath.basename(path) for path in paths]
    if len(set(names)) < len(set(paths)):
        common = posixpath.commonpath([posixpath.dirname(path) for path in paths])
        names = [posixpath.relpath(path, common) for path in paths]
    trees = [seen.summary.tree.replace("/", "_").lstrip(".") for seen in plan.files]
    for prefixes in (trees, [str(place) for place in range(len(names))]):
        counts = Counter(names)
        names = [
            f"{prefix}/{name}" if counts[name] > 1 else name
            for prefix, name in zip(prefixes, names, strict=True)
        ]
    return names
