"""What is fitted, and what is reported beside the significance."""

from importlib import resources
from itertools import pairwise
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, StrictStr, field_validator

from vhbb_decorr.config.background_settings import BackgroundSettings
from vhbb_decorr.foundation.settings import ConfigPath

INCLUSIVE = "inclusive"
"""The built-in analysis without cuts: one region for each group, in `fit.binning`."""
SHIPPED = resources.files("vhbb_decorr.fit_configs")
BUILT_IN = tuple(
    sorted(
        file.name[:-4]
        for file in SHIPPED.iterdir()
        if file.name.endswith(".yml") and "defaults" not in file.name
    )
)


def _built_in(name: str) -> str:
    if name not in (*BUILT_IN, INCLUSIVE):
        raise ValueError("no built-in fit config has this name")
    return name


FitConfigSource = Annotated[
    Annotated[StrictStr, AfterValidator(_built_in)] | ConfigPath | dict[str, Any],
    Field(union_mode="left_to_right"),
]
"""A built-in fit config's name, the path of a cabinetry YAML file, or such a file's content."""


class FitSettings(BackgroundSettings):
    """The fits and their diagnostics."""

    binning: tuple[float, ...] | None = Field(
        None,
        min_length=2,
        description="Bin edges in the first protected variable, or {bins: N, range: [low, high]}. They make the "
        "regions where there is no fit config, and replace the binning of the processor's own.",
    )
    blind: tuple[float, float] | None = Field(
        None,
        description="The window in the first protected variable in which collision data are hidden until "
        "--unblind. Without one, all of them are.",
    )
    overflow: Literal["fold", "drop"] | None = Field(
        None,
        description="Events beyond a region's binning: fold them into the end bins, or drop them as cabinetry "
        "does. Default: fold, with a warning where that changes the significance.",
    )
    control_regions: tuple[str, ...] = Field(
        (),
        description="Regions whose collision data are never hidden, and which are not judged for sculpting.",
    )
    classifier: FitConfigSource | None = Field(
        None,
        description="The classifier's regions, as a cabinetry config. Without it: one for each category.",
    )
    cuts: dict[str, FitConfigSource] = Field(
        default_factory=dict,
        description="The analyses without a classifier: each name, with a cabinetry config or with 'inclusive'.",
    )
    baseline: str | None = Field(
        None, description="The one that gains are quoted against. Default: the best."
    )
    fixed_normalisations: tuple[str, ...] = Field(
        (),
        description="Backgrounds that have no free normalisation in the fit with systematics, so that their "
        "declared uncertainties alone constrain them.",
    )
    smoothing: bool = Field(
        True,
        description="Smooth the shapes of declared variations that move events, and prune those that are only "
        "the simulation's noise.",
    )
    p_values: Literal["auto", "asymptotic", "toys"] = Field(
        "auto",
        description="How limits and the observed significance are found. 'auto' takes toys where under about ten "
        "background events lie under the signal, and else the asymptotic formulae.",
    )
    toys: int = Field(
        4000, ge=200, le=1_000_000, description="Pseudo-experiments behind each of those figures."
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
    minos: bool = Field(False, description="Give every parameter a MINOS error, as the signal strength has.")
    inject: tuple[Annotated[float, Field(ge=0)], ...] = Field(
        (), description="Signal strengths to inject into pseudo-data, to test that the fit finds them."
    )
    injection_toys: int = Field(200, ge=0, le=100_000, description="Pseudo-experiments for each of them.")

    @property
    def hidden(self) -> tuple[float, float]:
        """Where collision data are hidden until they are unblinded."""
        return self.blind or (-float("inf"), float("inf"))

    @field_validator("control_regions", "inject", "fixed_normalisations", mode="before")
    @classmethod
    def _one_is_a_list(cls, given: Any) -> Any:
        return [given] if type(given) in (str, int, float) else given

    @field_validator("binning", mode="before")
    @classmethod
    def _even_bins(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given.tolist() if hasattr(given, "tolist") else given
        match given:
            case {"bins": int(bins), "range": [int() | float() as low, int() | float() as high], **rest} if (
                0 < bins <= 10_000 and not rest
            ):
                return [low + (high - low) * index / bins for index in range(bins + 1)]
        raise ValueError(f"give the edges, or {{bins: N, range: [low, high]}}, and not {given!r:.80}")

    @field_validator("binning")
    @classmethod
    def _edges_rise(cls, edges: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if any(low >= high for low, high in pairwise(edges or ())):
            raise ValueError("the edges must rise. For equal bins, write {bins: N, range: [low, high]}")
        return edges

    @field_validator("blind")
    @classmethod
    def _is_a_window(cls, window: tuple[float, float] | None) -> tuple[float, float] | None:
        if window and window[0] >= window[1]:
            raise ValueError(f"the window must be [low, high] with low below high, but it is {list(window)}")
        return window
