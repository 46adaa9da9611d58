"""The 0-lepton selection and its kinematics, compiled. Inputs are flat buffers; arithmetic is float64."""

import math
from typing import NamedTuple

import numba
import numpy as np

COLUMNS = (
    *("n_jets", "mbb", "dr_bb", "deta_bb", "met", "pt_b1", "pt_b2", "ht", "dphi_met_bb"),
    *("pt_j3", "mbbj", "meff"),
)
_WIDTH = len(COLUMNS)

kernel = numba.njit(cache=True, nogil=True, error_model="numpy")
Vector = tuple[float, float, float, float]
Angles = tuple[np.ndarray, np.ndarray, np.ndarray]
"""A collection's offsets, η and φ."""


class Limits(NamedTuple):
    """The cut values, in GeV and radians."""

    met: float
    leading_b_pt: float
    max_jets: float
    ht_2jet: float
    ht_3jet: float
    dphi_met_jets: float
    dphi_met_bb: float
    dphi_bb: float


@kernel
def offsets_of_kept(offsets: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    """Where each event's objects start, once the others are dropped."""
    before = np.zeros(len(is_kept) + 1, np.int64)
    for index in range(len(is_kept)):
        before[index + 1] = before[index] + is_kept[index]
    return before[offsets]


@kernel
def mark_near(jets: Angles, leptons: Angles, counts: np.ndarray, radius: float, marks: np.ndarray) -> None:
    """Set the mark of each jet within `radius` of a lepton of its event that `counts`."""
    (offsets, eta, phi), (lepton_offsets, lepton_eta, lepton_phi) = jets, leptons
    for event in range(len(offsets) - 1):
        for lepton in range(lepton_offsets[event], lepton_offsets[event + 1]):
            if not counts[lepton]:
                continue
            for jet in range(offsets[event], offsets[event + 1]):
                gap = np.float64(eta[jet] - lepton_eta[lepton])
                if abs(gap) < radius:
                    turn = (np.float64(phi[jet]) - lepton_phi[lepton] + math.pi) % (2 * math.pi) - math.pi
                    marks[jet] |= math.hypot(gap, turn) < radius


@kernel
def mark_any_above(offsets: np.ndarray, pt: np.ndarray, limit: float, marks: np.ndarray) -> None:
    """Set the mark of each event that has an object above `limit`."""
    for event in range(len(marks)):
        for index in range(offsets[event], offsets[event + 1]):
            marks[event] |= pt[index] > limit


@kernel
def _delta_phi(first: float, second: float) -> float:
    delta = abs(np.float64(first) - np.float64(second))
    if delta > 2 * math.pi:
        delta %= 2 * math.pi
    return min(delta, 2 * math.pi - delta)


@kernel
def _vector(pt: float, eta: float, phi: float, mass: float) -> Vector:
    """(px, py, pz, E)."""
    transverse, angle = np.float64(pt), np.float64(phi)
    pz = transverse * math.sinh(np.float64(eta))
    energy = math.sqrt(transverse**2 + pz**2 + np.float64(mass) ** 2)
    return transverse * math.cos(angle), transverse * math.sin(angle), pz, energy


@kernel
def _add(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]


@kernel
def _mass(p: Vector) -> float:
    return math.sqrt(max(p[3] ** 2 - p[0] ** 2 - p[1] ** 2 - p[2] ** 2, 0.0))


@kernel
def zero_lepton(
    vetoed: np.ndarray,
    offsets: np.ndarray,
    kind: np.ndarray,
    pt: np.ndarray,
    eta: np.ndarray,
    phi: np.ndarray,
    mass: np.ndarray,
    met: np.ndarray,
    met_phi: np.ndarray,
    limits: Limits,
) -> tuple[np.ndarray, np.ndarray]:
    """How many cuts each event passes in a row, and a row of COLUMNS for each that passes all nine."""
    passed = np.empty(len(met), np.uint8)
    candidates = np.empty(len(met), np.int64)
    count = 0
    for event in range(len(met)):  # most events end here, so this loop has no branch to mispredict
        clean = not vetoed[event]
        hard = clean & (met[event] > limits.met)
        passed[event] = np.uint8(clean) + np.uint8(hard)
        candidates[count] = event
        count += hard
    rows = np.empty((count, _WIDTH))
    selected = 0
    for event in candidates[:count]:
        start, stop = offsets[event], offsets[event + 1]
        n_b = 0
        for j in range(start, stop):
            n_b += kind[j] == 2
        if n_b != 2:
            continue
        passed[event] = 3
        b1 = b2 = third = -1
        n_jets, ht, nearest = 0, 0.0, math.inf
        for j in range(start, stop):
            if kind[j] == 0:
                continue
            n_jets += 1
            ht += pt[j]
            nearest = min(nearest, _delta_phi(phi[j], met_phi[event]))
            if kind[j] == 2:
                b1, b2 = (j, b1) if b1 < 0 or pt[j] > pt[b1] else (b1, j)
            elif third < 0 or pt[j] > pt[third]:
                third = j
        if not pt[b1] > limits.leading_b_pt:
            continue
        passed[event] = 4
        if n_jets > limits.max_jets:
            continue
        passed[event] = 5
        if not ht > (limits.ht_2jet if n_jets == 2 else limits.ht_3jet):
            continue
        passed[event] = 6
        if not nearest > limits.dphi_met_jets:
            continue
        passed[event] = 7
        pair = _add(_vector(pt[b1], eta[b1], phi[b1], mass[b1]), _vector(pt[b2], eta[b2], phi[b2], mass[b2]))
        dphi_met_bb = _delta_phi(math.atan2(pair[1], pair[0]), met_phi[event])
        if not dphi_met_bb > limits.dphi_met_bb:
            continue
        passed[event] = 8
        dphi_bb = _delta_phi(phi[b1], phi[b2])
        if not dphi_bb < limits.dphi_bb:
            continue
        passed[event] = 9
        deta_bb = abs(np.float64(eta[b1]) - np.float64(eta[b2]))
        mbb = mbbj = _mass(pair)
        pt_j3 = 0.0
        if third >= 0:
            pt_j3 = pt[third]
            mbbj = _mass(_add(pair, _vector(pt[third], eta[third], phi[third], mass[third])))
        row = rows[selected]
        row[0], row[1], row[2], row[3] = n_jets, mbb, math.sqrt(deta_bb**2 + dphi_bb**2), deta_bb
        row[4], row[5], row[6], row[7], row[8] = met[event], pt[b1], pt[b2], ht, dphi_met_bb
        row[9], row[10], row[11] = pt_j3, mbbj, ht + met[event]
        selected += 1
    return passed, rows[:selected]
