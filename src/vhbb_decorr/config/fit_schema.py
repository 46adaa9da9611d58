"""The blocks of a cabinetry config as records. What cabinetry allows and we cannot honour is refused here."""

import itertools
from typing import Annotated, Any, Literal, Self, cast

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, model_validator
from pydantic.alias_generators import to_pascal

from vhbb_decorr.foundation.expressions import Expression
from vhbb_decorr.foundation.settings import Settings

Name = Annotated[str, Field(min_length=1)]
Names = Annotated[
    tuple[Name, ...],
    BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value]),
    Field(min_length=1),
]
Formula = Annotated[str, AfterValidator(lambda text: Expression(text).text)]


class Block(Settings):
    """Keys are spelt as cabinetry spells them."""

    model_config = ConfigDict(alias_generator=to_pascal, coerce_numbers_to_str=True)

    def plain(self) -> dict[str, Any]:
        """The block as it stands in a YAML file."""
        return self.model_dump(mode="json", by_alias=True, exclude_defaults=True)

    @classmethod
    def of(cls, **fields: Any) -> Self:
        """A block from trusted values, under their Python names."""
        return cast(Self, cls.model_construct(**fields))


def applies(names: tuple[str, ...] | None, name: str) -> bool:
    """cabinetry's rule for a list of regions or samples: without one, all are meant."""
    return names is None or name in names


class Fixed(Block):
    name: Name
    value: float


class General(Block):
    measurement: str | None = None
    poi: str | None = Field(None, alias="POI")
    fixed: tuple[Fixed, ...] = ()
    # Where the files are is ours to say: the inputs are the selected events.
    input_path: str | None = None
    histogram_folder: str | None = None
    variation_path: str | None = None


class Region(Block):
    """The events that pass `filter`, binned in `variable`."""

    name: Name
    filter: Formula | None = None
    variable: Formula
    binning: tuple[float, ...] = Field(min_length=2)

    @model_validator(mode="before")
    @classmethod
    def _can_be_honoured(cls, data: Any) -> Any:
        if isinstance(data, dict) and "RegionPath" in data:
            raise ValueError("RegionPath cannot be used: all regions come from one event table. Use a Filter")
        for key in map(str, data if isinstance(data, dict) else ()):
            if "flow" in key.lower():
                raise ValueError(f"cabinetry has no {key}. Set fit.overflow in the analysis config")
            if any(word in key.lower() for word in ("control", "blind", "type")):
                raise ValueError(f"cabinetry has no {key}. List fit.control_regions in the analysis config")
        return data

    @model_validator(mode="after")
    def _edges_rise(self) -> Self:
        if any(low >= high for low, high in itertools.pairwise(self.binning)):
            raise ValueError(f"the Binning of region '{self.name}' must rise from edge to edge")
        return self


class Sample(Block):
    """The process of this name, or else what `sample_path` names. `filter` replaces the region's."""

    name: Name
    data: bool = False
    tree: str | None = None
    sample_path: Names | None = None
    weight: Formula | None = None
    filter: Formula | None = None
    disable_staterror: bool = False
    regions: Names | None = None

    @model_validator(mode="after")
    def _can_be_honoured(self) -> Self:
        if self.data and (self.weight not in (None, "weight") or self.regions):
            raise ValueError(f"the data sample '{self.name}' takes neither Weight nor Regions. Remove them")
        if not self.data and self.weight is None:
            # To cabinetry that means unweighted events, which is never what is wanted of a simulation.
            raise ValueError(f"sample '{self.name}' has no Weight. Add 'Weight: weight'")
        return self


class NormFactor(Block):
    name: Name
    samples: Names | None = None
    regions: Names | None = None
    nominal: float | None = None
    bounds: tuple[float, float] | None = None

    @model_validator(mode="after")
    def _starts_inside(self) -> Self:
        if self.nominal is not None and self.nominal <= 0:
            raise ValueError(
                f"the Nominal value of '{self.name}' is its value in the Asimov data, so it must be above 0. Leave it "
                "out: expected limits are for data without signal anyway"
            )
        low, high = self.bounds or (0, float("inf"))
        if not (low <= (self.nominal or 1) <= high and low < high):
            raise ValueError(f"the Bounds of '{self.name}' must be [low, high] around its Nominal value")
        return self


class Template(Block):
    """One direction of a systematic. `tree` names a variation of the event table, and a path other events."""

    tree: str | None = None
    weight: Formula | None = None
    filter: Formula | None = None
    variable: Formula | None = None
    sample_path: Names | None = None
    variation_path: Name | None = None
    normalization: float | None = Field(None, gt=-1)
    symmetrize: bool = False

    @property
    def paths(self) -> tuple[str, ...]:
        """The processes, datasets or variations whose events take the sample's place."""
        return self.sample_path or ((self.variation_path,) if self.variation_path else ())

    @model_validator(mode="before")
    @classmethod
    def _can_be_honoured(cls, data: Any) -> Any:
        if isinstance(data, dict) and "RegionPath" in data:
            raise ValueError(
                "a systematic cannot override RegionPath: there is one event table. Use a Filter"
            )
        if isinstance(data, dict) and {"SamplePath", "VariationPath"} <= data.keys():
            raise ValueError("SamplePath and VariationPath both name the varied events. Keep one of the two")
        return data


class Smoothing(Block):
    algorithm: Literal["353QH, twice"]
    samples: Names | None = None
    regions: Names | None = None


class Nuisance(Block):
    """An entry of Systematics."""

    name: Name
    type: Literal["Normalization", "NormPlusShape"]
    up: Template
    down: Template
    samples: Names | None = None
    regions: Names | None = None
    smoothing: Smoothing | None = None
    modifier_name: Name | None = None

    @model_validator(mode="after")
    def _matches_its_type(self) -> Self:
        for direction, template in (("Up", self.up), ("Down", self.down)):
            keys = set(template.plain())
            if self.type == "Normalization":
                valid, needs = keys == {"Normalization"}, "Normalization and nothing else"
            else:
                valid = bool(keys) and not keys & {"Normalization", "Symmetrize"}
                valid |= direction == "Down" and keys == {"Symmetrize"}
                needs = "a Weight or a Tree, Filter, Variable or path (or, for Down, Symmetrize alone)"
            if not valid:
                raise ValueError(f"{direction} of the {self.type} systematic '{self.name}' needs {needs}")
        return self


class Document(Block):
    """A whole config. Only Regions is required."""

    general: General = General()
    regions: tuple[Region, ...] = Field(min_length=1)
    samples: tuple[Sample, ...] = ()
    norm_factors: tuple[NormFactor, ...] = ()
    systematics: tuple[Nuisance, ...] = ()

    @model_validator(mode="after")
    def _names_are_unique(self) -> Self:
        parameters = [f.name for f in self.norm_factors] + [n.name for n in self.systematics]
        for names in ([r.name for r in self.regions], [s.name for s in self.samples], parameters):
            for name in names:
                if names.count(name) > 1:
                    raise ValueError(f"the name '{name}' stands twice. Rename one of the two")
        return self
