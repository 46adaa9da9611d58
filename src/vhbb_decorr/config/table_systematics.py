"""Systematics that flat ntuples store ready-made: as other weights, other branches or other trees."""

from typing import Annotated, Literal

from pydantic import Field

from vhbb_decorr.config.declared import Declared
from vhbb_decorr.config.formula_types import Formula

_Renaming = Formula | Annotated[dict[str, Formula], Field(min_length=1)]


class ReplacementWeightSystematic(Declared):
    """Whole weights that stand in for the nominal one, or for one of its factors."""

    effect = "weight"
    type: Literal["replacement_weight"] = Field("replacement_weight", description="The kind of systematic.")
    up: Formula = Field(description="What stands in for input.weight, or for the branch in `replaces`.")
    down: Formula | None = Field(None, description="The same downward. Default: the mirror image of up.")
    replaces: str | None = Field(
        None, description="One branch of input.weight or input.weight_factors, such as weight_pileup."
    )


class _StoredEvents(Declared):
    effect = "events"
    nominal: str = Field("", description="The suffix of nominal names that a varied one replaces: _NOSYS.")

    @property
    def directions(self) -> tuple[str, ...]:
        return ("up", "down") if getattr(self, "down", None) else ("up",)


class TreeSystematic(_StoredEvents):
    """Varied events in other trees of the same files, with the nominal tree's branches and event numbers."""

    type: Literal["tree"] = Field("tree", description="The kind of systematic.")
    up: Formula = Field(
        description="The tree of the upward variation, a suffix to the nominal tree's name, or a pattern such as "
        "'JESUp_{}'."
    )
    down: Formula | None = Field(None, description="The tree downward. Default: the mirror image of up.")


class BranchSystematic(_StoredEvents):
    """Varied values in other branches of the same tree. The selection is made again with them."""

    type: Literal["branches"] = Field("branches", description="The kind of systematic.")
    up: _Renaming = Field(
        description="The suffix of the varied branches, a pattern such as 'JESUp_{}', or a map from each "
        "nominal branch to a branch or expression."
    )
    down: _Renaming | None = Field(None, description="The same downward. Default: the mirror image of up.")
