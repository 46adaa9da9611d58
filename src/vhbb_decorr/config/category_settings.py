"""How scores are sorted into categories."""

from typing import Annotated, Any

from pydantic import Field, model_validator

from vhbb_decorr.config.background_settings import Background
from vhbb_decorr.foundation.settings import Settings


class CategorySettings(Settings):
    """The score categories of each group."""

    count: int | None = Field(
        None,
        ge=2,
        le=12,
        description="Optimise this many categories. Without it: tight and loose, if `like` "
        "is given, and else two.",
    )
    background_efficiencies: tuple[Annotated[float, Field(gt=0, lt=1)], ...] = Field(
        (),
        max_length=11,
        description="Working points in place of a search: cut where these shares of each group's background pass. "
        "The events below them make one more category.",
    )
    like: tuple[str, str] | None = Field(
        None,
        description="Loose and tight keep as much signal as the regions of fit.baseline whose names end so.",
    )
    min_effective_background: float | None = Field(
        None,
        ge=1,
        description="The fewest effective background events, (Σw)²/Σw², in an optimised category or region. "
        "Default: 400, a 5% error on its yield, or in a small sample a fifth of an equal share.",
    )
    optimise_for: Background | None = Field(
        None,
        description="The background of the fit whose significance is optimised. Default: fit.background.",
    )

    @model_validator(mode="before")
    @classmethod
    def _counted(cls, given: Any) -> Any:
        if not (isinstance(given, dict) and (shares := given.get("background_efficiencies"))):
            return given
        shares = list(dict.fromkeys(shares)) if isinstance(shares, list | tuple) else [shares]
        if given.get("count") not in (None, len(shares) + 1):
            raise ValueError(
                f"'background_efficiencies' make {len(shares) + 1} categories, so leave out 'count'"
            )
        return given | {"background_efficiencies": shares, "count": len(shares) + 1}
