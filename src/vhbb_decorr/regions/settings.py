"""How scores are sorted into categories."""

from pydantic import Field

from vhbb_decorr.settings import Settings


def optimised_name(regions: int = 2) -> str:
    """The analysis of the cuts that are optimised with so many regions for each jet count."""
    return "cuts_optimised" if regions == 2 else f"cuts_optimised_{regions}"


class CategorySettings(Settings):
    """The score categories of each jet count."""

    count: int | None = Field(
        None,
        ge=2,
        le=12,
        description="Optimise this many categories. Without it: tight and loose, which keep as much signal "
        "as the high-MET and low-MET regions of the paper's cuts.",
    )
    min_effective_background: float | None = Field(
        None,
        ge=1,
        description="The fewest effective background events, (Σw)²/Σw², in an optimised category or region. "
        "Default: 400, a 5% error on its yield, or in a small sample a fifth of an equal share.",
    )
