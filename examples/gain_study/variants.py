"""Altered copies of the reference sample. Each change is applied to signal and background alike.

The sample keeps no generator-level jets, so its detector can only be made worse. It is also skimmed at
MET > 147 GeV, so events can leave the selection there but hardly enter it.
"""

import json
from collections.abc import Callable, Sequence
from pathlib import Path

import awkward as ak
import numpy as np
import uproot
from analysis import REFERENCE

Event = dict[str, ak.Array]
"""The collections Jet, MET, Electron and Muon."""
Change = Callable[[Event, np.random.Generator], Event]


def _per_jet(event: Event, draw: Callable[[int], np.ndarray]) -> ak.Array:
    counts = ak.num(event["Jet"])
    return ak.unflatten(draw(int(ak.sum(counts))), counts)


def _moved_met(event: Event, dx: ak.Array, dy: ak.Array) -> Event:
    met = event["MET"]
    x, y = met.pt * np.cos(met.phi) + dx, met.pt * np.sin(met.phi) + dy
    return event | {"MET": ak.zip({"pt": np.hypot(x, y), "phi": np.arctan2(y, x)})}


def _scaled_jets(event: Event, factor: ak.Array) -> Event:
    jets, factor = event["Jet"], np.maximum(factor, 0.01)
    return event | {
        "Jet": ak.with_field(ak.with_field(jets, jets.pt * factor, "pt"), jets.mass * factor, "mass")
    }


def _mismeasured(event: Event, factor: ak.Array) -> Event:
    changed = _scaled_jets(event, factor)
    lost, phi = event["Jet"].pt - changed["Jet"].pt, event["Jet"].phi
    return _moved_met(changed, ak.sum(lost * np.cos(phi), axis=1), ak.sum(lost * np.sin(phi), axis=1))


def coarser_jets(event: Event, rng: np.random.Generator) -> Event:
    """A further 10% of Gaussian smearing on every jet."""
    return _mismeasured(event, 1 + 0.10 * _per_jet(event, rng.standard_normal))


def jet_tails(event: Event, rng: np.random.Generator) -> Event:
    """One jet in five is smeared by a further 35%."""
    in_tail = _per_jet(event, rng.random) < 0.2
    return _mismeasured(event, 1 + 0.35 * in_tail * _per_jet(event, rng.standard_normal))


def noisier_met(event: Event, rng: np.random.Generator) -> Event:
    """A further 20 GeV of noise in x and y."""
    return _moved_met(event, *rng.normal(0, 20, (2, len(event["MET"]))))


def underlying_event(event: Event, rng: np.random.Generator) -> Event:
    """Multiple interactions as an overlay, set to what they do to Pythia's ZH events.

    Every jet gains some pT, and some events gain a jet. They balance among themselves, so MET stays.
    """
    gain = _per_jet(event, lambda count: rng.exponential(1.8, count))
    jets = _scaled_jets(event, 1 + gain / event["Jet"].pt)["Jet"]
    counts = rng.poisson(0.04, len(jets))
    pt = 20 + rng.exponential(8, counts.sum())
    soft = {
        "pt": pt,
        "eta": rng.uniform(-2.5, 2.5, len(pt)),
        "phi": rng.uniform(-np.pi, np.pi, len(pt)),
        "mass": pt / 5,
        "hadronFlavour": np.zeros(len(pt), np.uint8),
    }
    return event | {"Jet": ak.concatenate([jets, ak.unflatten(ak.zip(soft), counts)], axis=1)}


def wider_jets(event: Event, rng: np.random.Generator) -> Event:
    """Jets nearer than 0.6 merge, as under Delphes's stock ATLAS card. They gain no soft radiation."""
    jets = event["Jet"]
    a, b = ak.unzip(ak.cartesian([jets, jets], nested=True))
    near = np.hypot(a.eta - b.eta, (a.phi - b.phi + np.pi) % (2 * np.pi) - np.pi) < 0.6
    # Anti-kt on these few objects: each joins the hardest within reach, which may be itself.
    hardest = ak.fill_none(ak.argmax(b.pt * near, axis=2), 0)
    own, joined = ak.unzip(ak.cartesian([ak.local_index(jets), hardest], nested=True))
    parts = b[own == joined][ak.any(own == joined, axis=2)]
    x, y, z = (
        ak.sum(parts.pt * f, axis=2) for f in (np.cos(parts.phi), np.sin(parts.phi), np.sinh(parts.eta))
    )
    energy = ak.sum(np.hypot(parts.pt * np.cosh(parts.eta), parts.mass), axis=2)
    merged = {
        "pt": np.hypot(x, y),
        "eta": np.arcsinh(z / np.hypot(x, y)),
        "phi": np.arctan2(y, x),
        "mass": np.sqrt(np.maximum(energy**2 - x**2 - y**2 - z**2, 0)),
        "hadronFlavour": ak.max(parts.hadronFlavour, axis=2, mask_identity=False),
    }
    return event | {"Jet": ak.zip(merged)}


def altered(changes: Sequence[Change], folder: Path) -> Path:
    """Write the reference sample with `changes` into `folder`, and return its fileset."""
    fileset = REFERENCE.read_text()
    rng = np.random.default_rng(0)
    for name in (name for dataset in json.loads(fileset).values() for name in dataset["files"]):
        with uproot.open(REFERENCE.with_name(name)) as source:
            old, runs = source["Events"].arrays(), source["Runs"].arrays(library="np")
        event = {
            kind: ak.zip(
                {key.partition("_")[2]: old[key] for key in old.fields if key.startswith(f"{kind}_")}
            )
            for kind in ("Jet", "MET", "Electron", "Muon")
        }
        for change in changes:
            event = change(event, rng)
        event |= {key: old[key] for key in ("run", "luminosityBlock", "event", "genWeight")}
        with uproot.recreate(folder / name, compression=None) as target:
            for tree, branches in (("Events", event), ("Runs", runs)):
                target.mktree(tree, {k: ak.type(v).content for k, v in branches.items()}).extend(branches)
    (folder / REFERENCE.name).write_text(fileset)
    return folder / REFERENCE.name
