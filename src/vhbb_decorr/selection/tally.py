"""What a finished selection has to tell: its counts, and its notes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from vhbb_decorr.config.dataset_systematics import DatasetSystematic
from vhbb_decorr.selection.fileset.plan import DatasetPlan, Survey
from vhbb_decorr.selection.fileset.years import total_luminosity


@dataclass(frozen=True)
class Selection:
    """Events after each cut by dataset, expected events by process, and what the user should know."""

    cutflow: dict[str, dict[str, int]]
    yields: dict[str, dict[str, float]]
    notes: list[str]
    skipped_files: list[dict[str, str]]
    collision_datasets: list[str]
    luminosity: float | None = None
    """That of the years at hand; None if no weight depends on it."""
    systematics: tuple[DatasetSystematic, ...] = ()
    applied: tuple[str, ...] = ()


def tally(
    surveyed: Survey, plans: Sequence[DatasetPlan], output: dict[str, Any], notes: list[str]
) -> Selection:
    cuts = next(iter(output["cutflow"].values()))
    cutflow = {plan.name: output["cutflow"].get(plan.name, dict.fromkeys(cuts, 0)) for plan in plans}
    groups = sorted(set().union(*output["yields"].values()))
    yields = {
        process: {group: output["yields"].get(process, {}).get(group, 0.0) for group in groups}
        for process in sorted({plan.metadata["process"] for plan in plans})
    }
    for plan in plans:
        if cutflow[plan.name].get("lumi_mask") == 0 < cutflow[plan.name]["all"]:
            notes.append(
                f"Dataset '{plan.name}': input.lumi_mask removes ALL its events. Is it for another year?"
            )
        for remark, events in sorted(output["remarks"].get(plan.name, {}).items()):
            # A count of collision events, less the sidebands, could give the blinded window away.
            counted = f"{events} event{'s' * (events > 1)}" if plan.metadata["isMC"] else "some events"
            notes.append(f"Dataset '{plan.name}': {counted} {remark}.")
    declared, data = surveyed.declared, [plan.name for plan in plans if not plan.metadata["isMC"]]
    scaled = not declared.as_yields or any(dataset.xsec for dataset in declared.fileset.datasets)
    luminosity = total_luminosity(declared.fileset, declared.config.luminosity) if scaled else None
    return Selection(
        cutflow,
        yields,
        notes,
        surveyed.skipped(),
        data,
        luminosity,
        declared.varied.systematics,
        tuple(surveyed.applied()),
    )
