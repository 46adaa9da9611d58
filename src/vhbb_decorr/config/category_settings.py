"""How scores are sorted into categories."""

from pydantic import Field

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
