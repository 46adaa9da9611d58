"""The `simulation` section of the config."""

import re
from typing import Literal

from pydantic import Field, field_validator

from vhbb_decorr.foundation.settings import ConfigPath, Settings

# Groups that leave the seeds, the beams, the decay tables and the event weights to us.
_TUNABLE = (
    "BeamRemnants",
    "ColourReconnection",
    "MultipartonInteractions",
    "PDF",
    "SpaceShower",
    "StringFlav",
    "StringPT",
    "StringZ",
    "TimeShower",
    "Tune",
)


class DetectorSettings(Settings):
    """A detector that smears jets by σ/pT = √((noise/pT)² + stochastic/pT + constant²)."""

    jet_noise: float = Field(3.0, ge=0, description="Noise term of the jet resolution, in GeV.")
    jet_stochastic: float = Field(0.6, ge=0, description="Stochastic term of the jet resolution, in GeV.")
    jet_constant: float = Field(0.04, ge=0, le=1, description="Constant term of the jet resolution.")
    jet_scale: float = Field(1.0, gt=0, le=2, description="Mean of measured over true jet pT.")
    jet_tail_fraction: float = Field(0.0, ge=0, le=1, description="Fraction of jets in the wider tail.")
    jet_tail_width: float = Field(3.0, ge=1, description="Width of that tail, in units of the resolution.")
    jet_min_pt: float = Field(15.0, ge=10, description="Lowest measured pT of a stored jet, in GeV.")
    met_noise: float = Field(10.0, ge=0, description="Noise on each of MET's x and y, in GeV.")
    lepton_efficiency: float = Field(
        0.93, ge=0, le=1, description="Chance to find a prompt electron or muon within the acceptance."
    )
    lepton_min_pt: float = Field(5.0, ge=3, description="Lowest pT of a found lepton, in GeV.")
    electron_max_eta: float = Field(2.47, ge=0, description="Largest |η| of a found electron.")
    muon_max_eta: float = Field(2.7, ge=0, description="Largest |η| of a found muon.")


class CrossSectionFactors(Settings):
    """Flat factors that stand for higher orders. They are not validated against measured yields."""

    ZH: float = Field(1.35, gt=0, description="Factor on the ZH cross section.")
    WH: float = Field(1.35, gt=0, description="Factor on the WH cross section.")
    ZZ: float = Field(1.5, gt=0, description="Factor on the ZZ cross section.")
    WZ: float = Field(1.5, gt=0, description="Factor on the WZ cross section.")
    ttbar: float = Field(1.45, gt=0, description="Factor on the top-pair cross section.")
    Zbb: float = Field(1.0, gt=0, description="Factor on the Z + bb cross section, from any source.")
    Wbb: float = Field(1.0, gt=0, description="Factor on the W + bb cross section, from any source.")


class MadGraphProcess(Settings):
    """A dataset of the madgraph back end: a new one, or changes to a built-in one."""

    card: ConfigPath | None = Field(None, description="A script for MadGraph, with the process and its cuts.")
    process: str | None = Field(None, description="The fileset's process. Default: the dataset's name.")
    k_factor: float | None = Field(None, gt=0, description="Factor on MadGraph's cross section.")


class MadGraphSettings(Settings):
    """The paper's chain: MadGraph, Pythia 8 and Delphes."""

    mg5_amc: ConfigPath | None = Field(None, description="MadGraph's executable. Default: mg5_aMC on PATH.")
    delphes_pythia8: ConfigPath | None = Field(
        None, description="Delphes's executable. Default: DelphesPythia8 on PATH."
    )
    delphes_card: ConfigPath | None = Field(None, description="The detector. Default: Delphes's ATLAS card.")
    processes: dict[str, MadGraphProcess] = Field(
        default_factory=dict, description="Your own process cards and factors, by the dataset's name."
    )
    multiple_interactions: bool = Field(True, description="Simulate multiple parton interactions.")
    events_per_job: int = Field(50_000, ge=1, le=200_000, description="Events in each job and output file.")

    @field_validator("processes")
    @classmethod
    def _names_of_folders(cls, values: dict[str, MadGraphProcess]) -> dict[str, MadGraphProcess]:
        for name in values:
            if not re.fullmatch(r"\w[\w+-]*", name, re.ASCII):
                raise ValueError(f"'{name}' cannot name a dataset. Use letters, digits, _, + and -")
        return values


class SimulationSettings(Settings):
    """How `simulate` generates events and measures them."""

    backend: Literal["pythia", "madgraph"] = Field(
        "pythia",
        description="pythia: with a parametrised detector. madgraph: the paper's chain, which reads only "
        "energy, pythia and madgraph of this section.",
    )
    energy: float = Field(13000.0, ge=1000, le=1e5, description="Proton-proton collision energy, in GeV.")
    min_boson_pt: float = Field(
        100.0,
        ge=20,
        le=400,
        description="Generator cut, in GeV, on the boson's pT before the shower (ttbar: on the invisible "
        "pT). Keep it at least 50 GeV below the MET cut. Les Houches events are not cut.",
    )
    multiple_interactions: bool = Field(
        False, description="Simulate multiple parton interactions (about eight times slower)."
    )
    jet_radius: float = Field(0.4, ge=0.1, le=1.5, description="Radius of the anti-kt jets.")
    events_per_job: int = Field(5000, ge=1, le=200_000, description="Events in each job and output file.")
    pythia: dict[str, bool | int | float] = Field(
        default_factory=dict,
        description="Pythia's shower, tune, PDF and hadronisation settings, such as {'Tune:pp': 21}.",
    )
    k_factors: CrossSectionFactors = Field(
        default_factory=CrossSectionFactors, description="Flat factors on the generator's cross sections."
    )
    detector: DetectorSettings = Field(
        default_factory=DetectorSettings, description="The parametrised detector."
    )
    madgraph: MadGraphSettings = Field(
        default_factory=MadGraphSettings, description="The programs and cards of the madgraph back end."
    )

    def tuning(self) -> dict[str, float]:
        """`pythia` in the order to apply it: a tune overwrites single values, so it goes first."""
        return dict(
            sorted(self.pythia.items(), key=lambda item: (not item[0].lower().startswith("tune:"), item))
        )

    @field_validator("pythia")
    @classmethod
    def _only_tuning(cls, values: dict[str, float]) -> dict[str, float]:
        for key in values:
            if not re.fullmatch(rf"({'|'.join(_TUNABLE)}):\w+", key, re.IGNORECASE | re.ASCII):
                raise ValueError(f"'{key}' cannot be set here. Use the groups {', '.join(_TUNABLE)}")
        return values
