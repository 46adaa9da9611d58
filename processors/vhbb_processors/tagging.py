"""What a jet and a b-jet are."""

import re
from typing import Literal

import numba
import numpy as np
from pydantic import Field, model_validator

from vhbb_decorr import Settings
from vhbb_processors.layouts import Layout
from vhbb_processors.objects import Particles

JET, B_JET = 1, 2
_PHYSLITE_TAGGER = re.compile(r"(BTagging_\w+\.\w+)(?![\w\[])")
_PHYSLITE_LINK = "AnalysisJetsAuxDyn.btaggingLink.m_persIndex"


class JetSettings(Settings):
    """The jet and b-jet definitions, in GeV."""

    jet_pt: float = Field(20.0, ge=0, description="Least pT of a central jet.")
    jet_eta: float = Field(2.5, gt=0, description="Greatest |eta| of a central jet, and of a b-jet.")
    forward_jet_pt: float = Field(30.0, ge=0, description="Least pT of a forward jet.")
    forward_jet_eta: float = Field(4.5, gt=0, description="Greatest |eta| of a forward jet.")
    tagging: Literal["truth", "discriminant"] = Field(
        "truth",
        description="truth: flavour 5, weighted by an efficiency. discriminant: above a working point.",
    )
    discriminant: str | None = Field(None, description="The tagger's branch, such as Jet_btagDeepFlavB.")
    working_point: float | None = Field(None, description="A jet is tagged above this value.")
    efficiency: str = Field(
        "0.80 * tanh(0.003 * pt) * 30 / (1 + 0.086 * pt)",
        coerce_numbers_to_str=True,
        description="Efficiency of truth tagging, as an expression of a b-jet's pt and eta.",
    )

    @model_validator(mode="after")
    def _complete(self) -> "JetSettings":
        given = [self.discriminant is not None, self.working_point is not None]
        if self.tagging == "discriminant" and not all(given):
            raise ValueError("tagging by discriminant needs both discriminant and working_point")
        if self.tagging == "truth" and any(given):
            raise ValueError("discriminant and working_point need 'tagging: discriminant'")
        return self


def tag_formula(settings: JetSettings, layout: Layout) -> str:
    """The formula that tagging reads for each jet."""
    if settings.discriminant is None:
        return layout.collections["jets"]["flavour"]
    if layout.name == "PHYSLITE":  # its taggers are a collection of their own, which each jet points into
        return _PHYSLITE_TAGGER.sub(rf"\1[{_PHYSLITE_LINK}]", settings.discriminant)
    return settings.discriminant


def is_tagged(values: np.ndarray, settings: JetSettings) -> np.ndarray:
    """Whether each jet is tagged, given the values of `tag_formula`."""
    if settings.working_point is None:
        return (np.abs(values) if values.dtype.kind != "u" else values) == 5
    return values > settings.working_point


def jet_kinds(jets: Particles, tagged: np.ndarray, settings: JetSettings) -> np.ndarray:
    limits = (settings.jet_pt, settings.jet_eta, settings.forward_jet_pt, settings.forward_jet_eta)
    return _kinds(jets.pt, jets.eta, tagged, *limits)


@numba.njit(cache=True, nogil=True)
def _kinds(
    pt: np.ndarray,
    eta: np.ndarray,
    tagged: np.ndarray,
    central_pt: float,
    central_eta: float,
    forward_pt: float,
    forward_eta: float,
) -> np.ndarray:
    kinds = np.empty(len(pt), np.uint8)
    for j in range(len(pt)):  # without branches, so that it vectorises
        central = abs(eta[j]) < central_eta
        jet = (central & (pt[j] > central_pt)) | ((abs(eta[j]) < forward_eta) & (pt[j] > forward_pt))
        kinds[j] = np.uint8(jet) + np.uint8(jet & central & tagged[j])
    return kinds


@numba.njit(cache=True, nogil=True)
def jets_of(
    offsets: np.ndarray, kinds: np.ndarray, rows: np.ndarray, least: int
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the jets of at least this kind in `rows`, and for each its place in `rows`."""
    room = 0
    for row in rows:
        room += offsets[row + 1] - offsets[row]
    jets, owners, found = np.empty(room, np.int64), np.empty(room, np.int64), 0
    for place, row in enumerate(rows):
        for j in range(offsets[row], offsets[row + 1]):
            jets[found], owners[found] = j, place
            found += kinds[j] >= least
    return jets[:found], owners[:found]
