"""The variables in which `optimise-cuts` looks for the best cuts."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from vhbb_decorr.foundation.settings import Settings


def optimised_name(regions: int = 2) -> str:
    """The analysis of the cuts that are optimised with so many regions for each group."""
    return "cuts_optimised" if regions == 2 else f"cuts_optimised_{regions}"


class CutVariable(Settings):
    """One column to cut on. A bare [low, high] is its range."""

    range: tuple[float, float] = Field(description="Where a cut may lie.")
    range_for_two: tuple[float, float] | None = Field(
        None, description="The same, in a search for two regions."
    )
    keep: Literal["below", "above", "slices"] | None = Field(
        None,
        description="The side that is kept, or 'slices' to divide the events. Default: the signal's side.",
    )
    digits: int | None = Field(None, description="Decimals of a cut. Default: a thousandth of the range.")
    log: bool = Field(False, description="Search evenly in the logarithm.")
    name: str | None = Field(None, description="Its word in the names of regions. Default: the column's.")

    @model_validator(mode="before")
    @classmethod
    def _bare_range(cls, data: Any) -> Any:
        return {"range": data} if isinstance(data, list | tuple) else data

    @model_validator(mode="after")
    def _rises(self) -> Self:
        for low, high in filter(None, (self.range, self.range_for_two)):
            if low >= high or (self.log and low <= 0):
                raise ValueError(f"[{low:g}, {high:g}] must rise, and with 'log' start above zero")
        return self
