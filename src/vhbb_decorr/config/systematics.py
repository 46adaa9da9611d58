"""Systematic uncertainties, declared once for the selection and the fit."""

import math
from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from vhbb_decorr.config.declared import Declared
from vhbb_decorr.config.formula_types import Formula
from vhbb_decorr.config.table_systematics import BranchSystematic, ReplacementWeightSystematic, TreeSystematic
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


class GeneratorScaleSystematic(Declared):
    """A scale of the generator doubled and halved, by the weights that NanoAOD stores for it."""

    effect = "weight"
    type: Literal["generator_scale"] = Field("generator_scale", description="The kind of systematic.")
    scale: Literal["isr", "fsr", "muR", "muF", "muR_muF"] = Field(
        description="isr or fsr, from PSWeight; muR, muF or both together, from LHEScaleWeight."
    )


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
    where: Formula | None = Field(None, description="Apply it only to the jets or events that pass this.")
    efficiency: Formula | Lookup | None = Field(
        None,
        description="Each jet's tagging efficiency ε in simulation, as an expression or a lookup. With it, "
        "untagged jets get the factor (1 − SF·ε) / (1 − ε).",
    )

    @model_validator(mode="after")
    def _efficiency_of_jets(self) -> "CorrectionSystematic":
        if self.efficiency is not None and self.per == "event":
            raise ValueError("efficiency is that of b-tagging, so it needs 'per: b_jet'")
        return self


class JetLookup(Lookup):
    """The size of a jet variation; or, with one text input left out, a factor with its variations."""

    nominal: str | None = Field(None, description="Word for the factor. Default: nom, nominal or central.")
    up: str = Field("up", description="Word for the upward variation.")
    down: str = Field("down", description="Word for the downward variation.")


class _JetSystematic(Declared):
    effect = "jets"
    size: Formula | None = Field(None, description="Relative size: a number, or an expression for each jet.")
    lookup: JetLookup | None = Field(None, description="Take the size from correctionlib instead.")
    where: Formula | None = Field(None, description="Move only the jets that pass this.")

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
    truth_eta: Formula | None = Field(None, description="Its true η. Default: truth_pt, with eta for pt.")
    truth_phi: Formula | None = Field(None, description="Its true φ. Default: truth_pt, with phi for pt.")
    match_radius: float | None = Field(
        0.2, gt=0, description="A true jet counts within this ΔR, which CMS sets to half the jets' radius."
    )
    resolution: Formula | Lookup | None = Field(
        None, description="Each jet's relative pT resolution in simulation, to smear those without a true pT."
    )
    smear_nominal: bool = Field(False, description="Apply the lookup's nominal factor to the nominal jets.")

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
        if not isinstance(data, dict) or data.get("down") is not None:
            return data
        try:
            up = float(data.get("up", ""))
        except (TypeError, ValueError, OverflowError):
            up = math.nan
        if 1 <= abs(up) < math.inf and not isinstance(data["up"], bool):
            raise ValueError(
                f"up is a relative change, so {up:g} would be {up:+.0%}. Write 0.02 for ±2%. "
                "For a change of 100% or more, give down as well"
            )
        return {**data, "down": -up if abs(up) < 1 else 0.0}  # a faulty up must get the blame alone

    @model_validator(mode="after")
    def _opposite(self) -> "NormalisationSystematic":
        if self.up * self.down > 0:
            raise ValueError("up and down are relative changes of opposite sign: 0.1 and -0.1 for ±10%")
        return self


Systematic = Annotated[
    WeightSystematic
    | GeneratorScaleSystematic
    | CorrectionSystematic
    | JetScaleSystematic
    | JetResolutionSystematic
    | NormalisationSystematic
    | ReplacementWeightSystematic
    | BranchSystematic
    | TreeSystematic,
    Field(discriminator="type"),
]
