"""What is fitted, and what is reported beside the significance."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from vhbb_decorr.settings import ConfigPath, Settings

FitConfigSource = Annotated[
    Literal["cuts_atlas", "cuts_paper", "classifier"] | ConfigPath, Field(union_mode="left_to_right")
]
"""A built-in fit config's name, or the path of a cabinetry YAML file."""


class FitSettings(Settings):
    """The fits and their diagnostics."""

    classifier: FitConfigSource = Field(
        "classifier", description="The classifier's regions: the built-in config or a cabinetry YAML file."
    )
    cuts: dict[str, FitConfigSource] = Field(
        {"cuts_atlas": "cuts_atlas", "cuts_paper": "cuts_paper"},
        description="The cut-based analyses: each name, with a built-in config or a cabinetry YAML file.",
    )
    blind: tuple[float, float] = Field(
        (80.0, 150.0), description="The mbb window in GeV in which collision data are hidden until --unblind."
    )
    fixed_normalisations: tuple[str, ...] = Field(
        (),
        description="Backgrounds that have no free normalisation in the fit with systematics, so that their "
        "declared uncertainties alone constrain them.",
    )
    bootstrap: int = Field(200, ge=20, le=100_000, description="Bootstrap replicas behind each error.")
    sculpted_below: float = Field(
        50.0,
        ge=1,
        description="Warn if a tight region's 1/JSD is below this, and chance does not explain it.",
    )
    working_points: tuple[Annotated[float, Field(gt=0, lt=1)], ...] = Field(
        (0.5, 0.25, 0.1, 0.05),
        description="Background efficiencies at which efficiency against mass is given.",
    )
    pulls: bool = Field(False, description="Give the fitted parameters, and plot the pulls.")
    ranking: bool = Field(False, description="Rank the parameters by their impact on the signal strength.")
    scan: bool = Field(False, description="Scan the profile likelihood in the signal strength.")
    limit: bool = Field(False, description="Set the 95% CLs upper limit on the signal strength.")
    postfit: bool = Field(False, description="Plot each region after the fit.")

    @field_validator("blind")
    @classmethod
    def _is_a_window(cls, window: tuple[float, float]) -> tuple[float, float]:
        if window[0] >= window[1]:
            raise ValueError(f"the window must be [low, high] with low below high, but it is {list(window)}")
        return window
