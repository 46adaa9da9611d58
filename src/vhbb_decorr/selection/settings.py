"""Settings for reading files: what the branches are called, and which events to trust."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, StringConstraints, model_validator

from vhbb_decorr.settings import ConfigPath, Settings


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


Formula = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1), BeforeValidator(_as_text)]
"""A branch name, a number, or an expression of branches."""

ColumnName = Annotated[str, StringConstraints(pattern=r"^[A-Za-z][A-Za-z0-9_]*$")]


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
        None, description="Ignore the objects that fail this, such as 'Jet_jetId >= 2'."
    )


class JetBranches(ParticleBranches):
    """Where the jets are."""

    flavour: Formula | None = Field(None, description="Hadron flavour, 5 for a b-jet.")


class LeptonBranches(ParticleBranches):
    """Where the electrons or the muons are."""

    charge: Formula | None = Field(None, description="Electric charge.")
    absent: bool = Field(False, description="The files hold no such leptons, so none can be vetoed.")


class InputSettings(Settings):
    """How files are read. NanoAOD, Delphes and PHYSLITE need no branch names."""

    chunksize: int = Field(500_000, ge=1, description="Events in one task, at most.")
    max_files: int | None = Field(None, ge=1, description="Read only so many files of each dataset.")
    skip_bad_files: bool = Field(
        False, description="Leave unreadable files out of the events and of the sum of weights."
    )
    datasets: dict[str, dict[str, Any]] = Field(
        default_factory=dict,
        description="Metadata (process, xsec, sumw, isMC) by dataset, laid over that of the fileset.",
    )
    tree: str | None = Field(None, description="The tree to read where the fileset names none.")
    units: Literal["GeV", "MeV"] | None = Field(
        None, description="Unit of momenta in the files. Default: MeV for PHYSLITE, else GeV."
    )
    jets: JetBranches = Field(JetBranches(), description="Branches of the jets.")
    met: MetBranches = Field(MetBranches(), description="Branches of the missing transverse momentum.")
    electrons: LeptonBranches = Field(LeptonBranches(), description="Branches of the electrons.")
    muons: LeptonBranches = Field(LeptonBranches(), description="Branches of the muons.")
    run: Formula | None = Field(None, description="Branch of the run number.")
    luminosity_block: Formula | None = Field(None, description="Branch of the luminosity-block number.")
    event: Formula | None = Field(None, description="Branch of the event number.")
    weight: Formula | None = Field(None, description="The generator weight, whose sum normalises a dataset.")
    sumw: str | None = Field(
        None, description="TREE/BRANCH with that sum before any skim. Default: Runs/genEventSumw."
    )
    weight_factors: tuple[Formula, ...] = Field(
        (), description="Further factors on the weight of simulation, such as a pileup weight."
    )
    columns: dict[ColumnName, Formula] = Field(
        default_factory=dict, description="Further columns for the event table, as name: expression."
    )
    triggers: tuple[Formula, ...] = Field((), description="Keep events that pass any of these.")
    flags: tuple[Formula, ...] = Field((), description="Keep events that pass all of these.")
    lumi_mask: ConfigPath | None = Field(
        None, description="JSON file of good luminosity blocks, {run: [[first, last], ...]}, for data."
    )
