"""The model's yields after a fit, with their errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyhf
from cabinetry.model_utils import ModelPrediction

from vhbb_decorr.fit.inference import Fit
from vhbb_decorr.fit.names import Names


@dataclass(frozen=True)
class Postfit:
    """One channel. Arrays are (samples and then their total, bins and then their sum)."""

    samples: list[str]
    values: np.ndarray
    errors: np.ndarray
    data: np.ndarray


def postfit(fit: Fit) -> dict[str, Postfit]:
    """Each channel's prediction, with the covariance of all parameters carried through."""
    config, best = fit.pdf.config, fit.results.bestfit
    wholes = [_whole(name, config.samples) for name in config.samples]
    samples = sorted(set(wholes))
    joining = np.array([*([whole == name for whole in wholes] for name in samples), [True] * len(wholes)])

    def rates(point: np.ndarray) -> np.ndarray:
        return joining @ fit.pdf.main_model.expected_data(point, return_by_sample=True)

    free, central = np.flatnonzero(fit.results.uncertainty > 0), rates(best)
    steps = 1e-5 * np.diag(fit.results.uncertainty)[free]
    shifts = np.array([1e5 * (rates(best + step) - central) for step in steps]).reshape(-1, *central.shape)
    correlation, channels = fit.results.corr_mat[np.ix_(free, free)], {}
    for name, bins in config.channel_slices.items():
        values, moved = (_with_sum(part[..., bins]) for part in (central, shifts))
        variances = (np.tensordot(correlation, moved, 1) * moved).sum(axis=0)
        channels[name] = Postfit(samples, values, np.sqrt(variances.clip(0)), np.array(fit.data[bins]))
    return channels


def yields(fit: Fit, channels: dict[str, Postfit], names: Names, observed: bool) -> dict[str, Any]:
    """The events in each region by process, as they stand in the results."""
    found = {}
    for name, channel in channels.items():
        *parts, total = (
            {"value": value, "uncertainty": error}
            for value, error in zip(channel.values[:, -1], channel.errors[:, -1], strict=True)
        )
        if fit.undetermined:  # then the data fix the total, and not how it is shared
            parts = [part | {"uncertainty": None} for part in parts]
        processes = dict(zip(map(names.process, channel.samples), parts, strict=True))
        data = channel.data.sum() if observed else None
        found[names.region(name)] = {"processes": processes, "total": total, "data": data}
    return found


def prediction(channels: dict[str, Postfit]) -> ModelPrediction:
    """As cabinetry draws it, which takes the names of samples and channels from a model."""
    factor = [{"name": "scale", "type": "normfactor", "data": None}]
    layout = [
        {
            "name": name,
            "samples": [{"name": s, "data": [1.0] * len(own.data), "modifiers": factor} for s in own.samples],
        }
        for name, own in channels.items()
    ]
    return ModelPrediction(
        pyhf.Model({"channels": layout}, poi_name=None, validate=False),
        [own.values[:-1, :-1].tolist() for own in channels.values()],
        [own.errors[:, :-1].tolist() for own in channels.values()],
        [own.errors[:, -1].tolist() for own in channels.values()],
        "post-fit",
    )


def _whole(sample: str, samples: list[str]) -> str:
    """A background from data is written as several samples, which are the terms of one."""
    return "background" if sample == "closure" and "background" in samples else sample.partition("[")[0]


def _with_sum(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values, values.sum(axis=-1, keepdims=True)], axis=-1)
