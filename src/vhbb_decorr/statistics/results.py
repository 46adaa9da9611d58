"""The records of an analysis's entry in results.json. docs/statistics.md defines the figures."""

from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, model_validator

from vhbb_decorr.config.background_settings import SIMULATION
from vhbb_decorr.foundation.documents import plain

STATISTICAL, MC_STATISTICS, SYSTEMATICS = "", "_mcstat", "_systematics"
"""A fit's three models, as suffixes of their files and of their figures."""

Figure = float | None
"""None stands for what is not defined, as `null` does in the file."""
Method = Literal["asymptotic", "toys"]
Drawing = dict[str, Any]
"""Histograms and edges that only a figure of the report reads."""


class Record(BaseModel):
    """Holds JSON's own types, whatever it is given. Keys of other releases are carried along."""

    model_config = ConfigDict(frozen=True, extra="allow", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _in_plain_types(cls, given: Any) -> Any:
        return plain(given)

    def document(self) -> dict[str, Any]:
        """The keys that were given, as they stand in the file."""
        return self.model_dump(exclude_unset=True)

    def but(self, **changes: Any) -> Self:
        return type(self)(**{**self.given(), **changes})

    def given(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self.model_fields_set}


class Estimate(Record):
    value: Figure
    uncertainty: Figure


class Interval(Record):
    """How far a parameter moves until the profiled −2 ln L has risen by 1, or it meets a bound."""

    down: float
    up: float
    at_bound: list[Literal["down", "up"]]


class Parameter(Estimate):
    minos: Interval | None = None


class Breakdown(Record):
    """The error on the signal strength by source, such that the parts add in quadrature."""

    statistics: float
    mc_statistics: float
    systematics: float
    total: float


class GoodnessOfFit(Record):
    p_value: Figure
    deviance: float
    degrees_of_freedom: int


class Observed(Record):
    """The fit to the collision data."""

    significance: Figure
    signal_strength: Figure
    signal_strength_uncertainty: Figure
    signal_strength_minos: Interval | None = None
    signal_strength_breakdown: Breakdown | None = None
    goodness_of_fit: GoodnessOfFit | None = None
    method: Method = "asymptotic"
    asymptotic_significance: Figure = None
    """What the formulae give, where `significance` is from toys."""


class Limit(Record):
    """95% CLs upper limits on the signal strength. `expected` runs from −2σ to +2σ."""

    expected: list[float]
    observed: Figure
    method: Method = "asymptotic"
    asymptotic: "Limit | None" = None
    """What the formulae give, where these are from toys."""


class Doubt(Record):
    """Something that speaks against a figure, and what the user can do about it."""

    kind: str
    reason: str
    cure: str
    withholds: bool
    """Whether no significance and no observed limit is quoted because of it."""

    @property
    def text(self) -> str:
        return f"{self.reason} {self.cure}"


class Trust(Record):
    quoted: bool
    doubts: list[Doubt]
    withheld: Observed | None = None
    """The fit to the collision data, where it is not to be quoted."""


class Impact(Record):
    """How the signal strength moves when a parameter does, by its error before and after the fit."""

    name: str
    prefit_up: float
    prefit_down: float
    postfit_up: float
    postfit_down: float


class Scan(Record):
    signal_strength: list[float]
    twice_delta_nll: list[Figure]


class Toys(Record):
    count: int
    failed: int
    median: float
    spread: float
    coverage: float


class Injection(Record):
    injected: float
    signal_strength: Figure
    signal_strength_uncertainty: Figure
    significance: float
    toys: Toys | None


class Yields(Record):
    """A region's events after a fit."""

    processes: dict[str, Estimate]
    total: Estimate
    data: Figure


class Sidebands(Record):
    """The fit without signal to the collision data that are not blinded."""

    goodness_of_fit: GoodnessOfFit
    pulls: dict[str, Parameter]
    systematics: list[str]
    factors: list[str]
    yields: dict[str, Yields]
    regions: dict[str, Drawing]
    signal: str


class TemplateNoise(Record):
    """The error that the simulation's noise alone would leave a systematic, and the templates treated for it."""

    raw: float
    fitted: float
    smoothed: list[str]
    pruned: list[str]


class FTest(Record):
    order: int
    against: int
    f: float
    p_value: float


class FTests(Record):
    on: str
    tests: list[FTest]
    advised_order: int | None


class BackgroundModel(Record):
    """What a fit with its background from data assumed."""

    transfer_order: int
    spectrum_order: int | None
    smooth_orders: list[int] | None = None
    templates: list[str]
    asimov_from: str
    closure_uncertainty: Figure
    f_test: FTests


class Bias(Record):
    """A signal strength that the background fakes, its error, and the fit's own statistical error."""

    value: Figure
    error: Figure
    fit_error: Figure


class BoundedBias(Bias):
    bound: Figure
    one_event: Figure = None


class Verdict(Record):
    level: str
    text: str
    bound: Figure = None


class Result(Record):
    """One analysis. Each stage fills in its own keys, and one that does not apply leaves them out."""

    # What was analysed.
    kind: str = ""
    method: str | None = None
    lam: Figure = None
    seed: int | None = None
    steps: Any = None
    categories: int | None = None
    cuts: dict[str, list[float]] | None = None
    background: str = SIMULATION
    background_model: BackgroundModel | None = None
    overflow: str | None = None
    blinded: bool = False

    # The fit.
    trust: Trust | None = None
    parameter_of_interest: str | None = None
    asimov_significance: Figure = None
    asimov_significance_error: Figure = None
    asimov_significance_mcstat: Figure = None
    asimov_significance_systematics: Figure = None
    signal_strength_uncertainty: Figure = None
    signal_strength_uncertainty_mcstat: Figure = None
    signal_strength_uncertainty_systematics: Figure = None
    signal_strength_minos: Interval | None = None
    signal_strength_breakdown: Breakdown | None = None
    binned_significance: Figure = None
    region_significance: dict[str, Figure] = {}
    observed: Observed | None = None
    limit: Limit | None = None
    pulls: dict[str, Parameter] | None = None
    ranking: list[Impact] | None = None
    scan: Scan | None = None
    injection: list[Injection] | None = None
    postfit_yields: dict[str, Yields] | None = None
    sidebands: Sidebands | None = None
    template_noise: dict[str, TemplateNoise] | None = None
    figures: list[str] = []

    # The flatness, by region or by protected column.
    verdict: Verdict | None = None
    closure: BoundedBias | None = None
    inverse_jsd: dict[str, Figure] = {}
    inverse_jsd_error: dict[str, Figure] = {}
    inverse_jsd_floor: dict[str, Figure] = {}
    spurious_signal: dict[str, Bias | None] = {}
    effective_background: dict[str, Figure] = {}
    tight_regions: list[str] = []
    efficiency_against_mass: dict[str, Drawing] | None = None
    data_against_simulation: list[Drawing] | None = None
    sideband_flatness: list[Drawing] | None = None

    # The score of a table.
    table: str | None = None
    rows: int | None = None
    label: str | None = None
    weight: str | None = None
    features: list[str] = []
    protected: list[str] = []
    left_out: dict[str, str] = {}
    auc: Figure = None
    auc_error: Figure = None
    threshold: Figure = None
    signal_efficiency: Figure = None
    background_efficiency: Figure = None
    shapes: dict[str, Drawing] = {}
    original: "Result | None" = None
    """The same figures for a score as it was given."""

    warnings: list[str] = []

    def expected(self, model: str = STATISTICAL) -> Figure:
        """The Asimov significance in one of the fit's models."""
        return getattr(self, f"asimov_significance{model}")

    def uncertainty(self, model: str = STATISTICAL) -> Figure:
        return getattr(self, f"signal_strength_uncertainty{model}")

    @property
    def level(self) -> str | None:
        return self.verdict.level if self.verdict else None

    @property
    def bound(self) -> Figure:
        return self.verdict.bound if self.verdict else None

    @property
    def objections(self) -> list[Doubt]:
        """Why no significance is quoted. Results of earlier releases have none."""
        return [doubt for doubt in self.trust.doubts if doubt.withholds] if self.trust else []

    def joined(self, other: "Result") -> "Result":
        """With the keys of `other` in place of these, and the warnings of both."""
        return self.but(**other.given() | {"warnings": self.warnings + other.warnings})
