"""Settings that say where a file keeps its jets, leptons and missing momentum."""

from typing import Literal

from pydantic import Field, model_validator

from vhbb_decorr.config.formula_types import Formula
from vhbb_decorr.foundation.settings import Settings


class MetBranches(Settings):
    """Where the missing transverse momentum is: pt and phi, or px and py."""

    pt: Formula | None = Field(None, description="Transverse momentum.")
    phi: Formula | None = Field(None, description="Azimuth, in radians.")
    px: Formula | None = Field(None, description="Cartesian momentum, in place of pt and phi.")
    py: Formula | None = Field(None, description="Cartesian momentum, in place of pt and phi.")

    @model_validator(mode="after")
    def _one_system(self) -> "MetBranches":
        given = {key for key, value in self if value is not None}
        if given & {"px", "py", "pz"}:
            if given & {"pt", "eta", "phi"}:
                raise ValueError("give polar (pt, phi, ...) or Cartesian (px, py, ...) momenta, not both")
            if not given >= {"px", "py"}:
                raise ValueError("Cartesian momenta need both px and py")
        return self


class ParticleBranches(MetBranches):
    """Where a collection of particles is. Each branch holds a list for each event."""

    eta: Formula | None = Field(None, description="Pseudorapidity.")
    mass: Formula | None = Field(None, description="Mass.")
    pz: Formula | None = Field(None, description="Cartesian momentum, in place of eta.")
    energy: Formula | None = Field(None, description="Energy, in place of the mass.")
    require: Formula | None = Field(
        None, description="Ignore the objects that fail this, such as 'abs(eta) < 2.4'."
    )


class JetBranches(ParticleBranches):
    """Where the jets are."""

    flavour: Formula | None = Field(None, description="Hadron flavour, 5 for a b-jet.")


class LeptonBranches(ParticleBranches):
    """Where the electrons or the muons are."""

    charge: Formula | None = Field(None, description="Electric charge.")
    absent: bool = Field(False, description="The files hold no such leptons, so none can be vetoed.")


class ObjectSettings(Settings):
    """The keys of `input` that only a selection on objects reads."""

    units: Literal["GeV", "MeV"] | None = Field(
        None, description="Unit of momenta in the files. Default: MeV for PHYSLITE, else GeV."
    )
    objects: Literal["standard", "stored"] = Field(
        "standard",
        description="standard: NanoAOD's usual identification, isolation and overlap removal, where the "
        "files have the branches. stored: objects as they are stored.",
    )
    jets: JetBranches = Field(JetBranches(), description="Branches of the jets.")
    met: MetBranches = Field(MetBranches(), description="Branches of the missing transverse momentum.")
    electrons: LeptonBranches = Field(LeptonBranches(), description="Branches of the electrons.")
    muons: LeptonBranches = Field(LeptonBranches(), description="Branches of the muons.")
