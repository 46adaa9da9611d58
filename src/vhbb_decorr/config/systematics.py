"""Systematic uncertainties, declared once for the selection and the fit."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from vhbb_decorr.config.declared import Declared
from vhbb_decorr.config.formula_types import Formula
from vhbb_decorr.foundation.settings import ConfigPath, Settings


class Lookup(Settings):
    """One correction of a correctionlib file."""

    file: ConfigPath = Field(description="A correctionlib file, plain or gzipped.")
    correction: str = Field(description="Name of the correction in that file.")
    inputs: dict[str, Formula] = Field(
        default_factory=dict, description="An expression for each numeric input, a word for each other."
    )


class WeightSystematic(Declared):
    """Factors on the event weight, from branches or from columns of the event table."""

    effect = "weight"
    type: Literal["weight"] = Field("weight", description="The kind of systematic.")
    up: Formula = Field(description="Factor on the nominal weight, such as 'puWeightUp / puWeight'.")
    down: Formula | None = Field(None, description="The factor downward. Default: 2 - up.")


class CorrectionSystematic(Declared, Lookup):
    """A scale factor from correctionlib. Its nominal value multiplies the nominal weight."""

    effect = "weight"
    type: Literal["correction"] = Field("correction", description="The kind of systematic.")
    per: Literal["event", "jet", "b_jet"] = Field(
        "event", description="Look up once, or multiply over the event's jets or b-jets."
    )
    nominal: str = Field("nominal", description="Word for the nominal value, for the one input left out.")
    up: str = Field("up", description="Word for the upward variation.")
    down: str = Field("down", description="Word for the downward variation.")


class _JetSystematic(Declared):
    effect = "jets"
    size: Formula | None = Field(None, description="Relative size: a number, or an expression for each jet.")
    lookup: Lookup | None = Field(None, description="Take the size from correctionlib instead.")

    @model_validator(mode="after")
    def _one_size(self) -> "_JetSystematic":
        if (self.size is None) == (self.lookup is None):
            raise ValueError("give either size or lookup")
        return self


class JetScaleSystematic(_JetSystematic):
    """Jet momenta times 1 ± size, carried into MET."""

    type: Literal["jet_scale"] = Field("jet_scale", description="The kind of systematic.")


class JetResolutionSystematic(_JetSystematic):
    """Jet momenta smeared by a Gaussian of relative width `size`, carried into MET.

    Smearing cannot be undone, so that has no `down`. With `truth_pt`, each jet's distance from its
    true momentum is multiplied by 1 ± size instead.
    """

    type: Literal["jet_resolution"] = Field("jet_resolution", description="The kind of systematic.")
    truth_pt: Formula | None = Field(None, description="Each jet's true pT: 'GenJet_pt[Jet_genJetIdx]'.")

    @property
    def directions(self) -> tuple[str, ...]:
        return ("up", "down") if self.truth_pt else ("up",)


class NormalisationSystematic(Declared):
    """A relative uncertainty on the yield."""

    effect = "normalisation"
    type: Literal["normalisation"] = Field("normalisation", description="The kind of systematic.")
    up: float = Field(gt=-1, description="Relative change upward: 0.1 for +10%.")
    down: float = Field(gt=-1, description="Relative change downward: -0.1 for -10%. Default: -up.")

    @model_validator(mode="before")
    @classmethod
    def _mirror(cls, data: Any) -> Any:
        if isinstance(data, dict) and data.get("down") is None and isinstance(data.get("up"), int | float):
            return {**data, "down": -data["up"]}
        return data

    @model_validator(mode="after")
    def _opposite(self) -> "NormalisationSystematic":
        if self.up * self.down > 0:
            raise ValueError("up and down are relative changes of opposite sign: 0.1 and -0.1 for ±10%")
        return self


Systematic = Annotated[
    WeightSystematic
    | CorrectionSystematic
    | JetScaleSystematic
    | JetResolutionSystematic
    | NormalisationSystematic,
    Field(discriminator="type"),
]
