"""Where the fit takes its background from."""

from typing import Any, Literal

from pydantic import Field, field_validator

from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.settings import Settings

SIMULATION = "simulation"
SMOOTH = "smooth"
FROM_DATA = ("data", "pooled", SMOOTH)
Background = Literal["simulation", "data", "pooled", "smooth"]


class BackgroundSettings(Settings):
    """The keys of `fit` for the fits that use the score's flatness."""

    background: Background = Field(
        "simulation",
        description="'data' adds the analysis NAME@data, whose categories share a free mass spectrum. 'pooled' "
        "adds NAME@pooled, where they share the simulation's, times a free polynomial. 'smooth' adds "
        "NAME@smooth, where they share a smooth curve through the data; it needs no classifier.",
    )
    transfer_order: int = Field(
        1, ge=0, le=6, description="The order of the polynomial between each category and the lowest."
    )
    spectrum_order: int = Field(
        2, ge=0, le=6, description="The order of the polynomial on the spectrum of the 'pooled' fit."
    )
    smooth_order: int | None = Field(
        None,
        ge=0,
        le=14,
        description="The order of the curve of the 'smooth' fit. Default: safely above what the data ask for.",
    )
    keep_templates: tuple[str, ...] = Field(
        (), description="Peaking backgrounds that keep their template when the rest is taken from data."
    )
    closure: float | None = Field(
        None,
        ge=0,
        description="The size of the closure uncertainty of those fits, as a signal strength. Default: from "
        "the closure in the simulated background and its error. Without that, no significance is quoted.",
    )
    bias_tolerance: float = Field(
        1.0,
        gt=0,
        description="The verdict 'flat' needs |closure| plus twice its error to be within so many times the "
        "statistical error on the signal strength.",
    )

    def require_bins(self, bins: int, where: str) -> None:
        """Raise unless so many mass bins can tell a signal from the transfer function."""
        if self.transfer_order > bins - 2:
            cure = f"Give --transfer-order {bins - 2}, or more bins." if bins > 1 else "Give it more bins."
            raise ConfigError(
                f"A transfer function of order {self.transfer_order} would absorb any signal in the {bins} "
                f"usable mass bins of {where}. {cure}"
            )

    @field_validator("keep_templates", mode="before")
    @classmethod
    def _one_or_more(cls, names: Any) -> Any:
        return (names,) if isinstance(names, str) else names or ()


def analysis_name(name: str, background: str) -> str:
    """What the fit of `name` with this background is called."""
    return name if background == SIMULATION else f"{name}@{background}"


def split_name(analysis: str) -> tuple[str, str]:
    """The model or cuts of an analysis, and its background."""
    name, _, background = analysis.rpartition("@")
    return (name, background) if name and background in FROM_DATA else (analysis, SIMULATION)
