"""Settings for reading files: what the branches are called, and which events to trust."""

from typing import Any, Literal

from pydantic import Field, field_validator

from vhbb_decorr.config.formula_types import ColumnName, Formula
from vhbb_decorr.config.object_settings import ObjectSettings
from vhbb_decorr.foundation.settings import ConfigPath


class InputSettings(ObjectSettings):
    """How files are read. NanoAOD, Delphes and PHYSLITE need no branch names."""

    chunksize: int = Field(500_000, ge=1, description="Events in one task, at most.")
    max_files: int | None = Field(None, ge=1, description="Read only so many files of each dataset.")
    skip_bad_files: bool = Field(
        False, description="Leave unreadable files out of the events and of the sum of weights."
    )
    datasets: dict[str, dict[str, Any]] = Field(
        default_factory=dict,
        description="Metadata, such as process, xsec or filter, by dataset, laid over that of the fileset.",
    )
    tree: str | None = Field(None, description="The tree to read where the fileset names none.")
    run: Formula | None = Field(None, description="Branch of the run number.")
    luminosity_block: Formula | None = Field(None, description="Branch of the luminosity-block number.")
    event: Formula | None = Field(None, description="Branch of the event number.")
    candidates: bool | None = Field(
        None,
        description="For tables: whether rows that share their numbers are candidates of one event, and so share "
        "a fold. Default: if they are neighbours or resemble each other.",
    )
    weight: Formula | None = Field(
        None, description="The weight of simulation. With a cross section, its sum normalises a dataset."
    )
    sumw: str | None = Field(
        None,
        description="Where files store that sum before any skim: TREE/BRANCH, a TParameter, or a histogram's bin as "
        "NAME[1] or NAME[label]. Default: Runs/genEventSumw.",
    )
    weight_factors: tuple[Formula, ...] = Field(
        (), description="Further factors on the weight of simulation, such as a pileup weight."
    )
    columns: dict[ColumnName, Formula] = Field(
        default_factory=dict, description="Further columns for the event table, as name: expression."
    )
    keep: tuple[str, ...] | None = Field(
        None,
        description="For tables: the branches that become columns, as names or patterns such as 'jet_*'. "
        "Default: all that hold one value for each event in every file.",
    )
    filter: Formula | None = Field(None, description="Keep events for which this expression is true.")
    distinct: tuple[str, ...] = Field(
        (),
        description="Columns of the event table that tell collision events apart. Of selected data rows that "
        "agree in all of them, as where trigger streams overlap, one is kept.",
    )
    variations: Literal["auto", "whole", "differences"] = Field(
        "auto",
        description="How varied events are stored: as whole Parquet tables, or as their differences from the "
        "nominal ones. 'auto' keeps them whole while they are small.",
    )
    triggers: tuple[Formula, ...] = Field((), description="Keep events that pass any of these.")
    flags: tuple[Formula, ...] = Field((), description="Keep events that pass all of these.")
    lumi_mask: ConfigPath | None = Field(
        None, description="JSON file of good luminosity blocks, {run: [[first, last], ...]}, for data."
    )

    @field_validator("keep", "distinct", "weight_factors", "triggers", "flags", mode="before")
    @classmethod
    def _one_or_several(cls, given: Any) -> Any:
        return (given,) if isinstance(given, str) else given
