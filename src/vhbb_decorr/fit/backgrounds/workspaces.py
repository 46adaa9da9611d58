"""What every way of getting a background hands to the inference."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from vhbb_decorr.config.fit_schema import Region
from vhbb_decorr.engine.likelihood import AUXILIARY, Spec, observations
from vhbb_decorr.fit.model.channels import Channel
from vhbb_decorr.fit.model.fit_model import FitModel
from vhbb_decorr.fit.model.names import Names
from vhbb_decorr.statistics.results import Result
from vhbb_decorr.templates.collisions import Collisions
from vhbb_decorr.templates.region_spectra import Spectrum


@dataclass(frozen=True)
class Workspaces:
    """An analysis that is ready to be fitted."""

    by_model: Mapping[str, Spec]
    """By suffix, from the barest model to the fullest. Once unblinded, they observe the collision data."""
    model: FitModel
    spectra: Sequence[Spectrum]
    channels: Sequence[Channel]
    collisions: Collisions | None
    names: Names
    regions: Sequence[Region]
    """With the workspaces' names and bins."""
    observing: Callable[[Collisions], Spec]
    """The fullest workspace as it would be with other collision data."""
    report: Callable[[], Result]
    """What the builder itself has to say."""
    true_background: Mapping[str, np.ndarray] | None = None
    """By channel, what a signal is injected over, where that is not the model's own background."""

    @property
    def fullest(self) -> str:
        return list(self.by_model)[-1]

    @property
    def is_unblinded(self) -> bool:
        return bool(self.collisions and not self.collisions.blinded)

    @property
    def counts(self) -> dict[str, np.ndarray]:
        """The collision data in each channel's bins. A merged bin is NaN if any part of it is hidden."""
        if not self.collisions:
            return {}
        return merged_counts(self.collisions, self.model, self.channels, self.names) | self.auxiliary

    @property
    def auxiliary(self) -> dict[str, np.ndarray]:
        """The counts of the channels that hold no collision data."""
        counts = observations(self.by_model[self.fullest])
        return {name: np.array(values) for name, values in counts.items() if name.startswith(AUXILIARY)}


def merged_counts(
    collisions: Collisions, model: FitModel, channels: Sequence[Channel], names: Names
) -> dict[str, np.ndarray]:
    by_name = dict(zip((region.name for region in model.config.regions), collisions.counts, strict=True))
    return {names.regions[c.name]: np.add.reduceat(by_name[c.name], c.starts) for c in channels}


def with_observations(workspace: Spec, counts: Mapping[str, np.ndarray]) -> Spec:
    """With these counts in their channels, and its own in the others."""
    merged = observations(workspace) | dict(counts)
    return workspace | {"observations": [{"name": name, "data": values} for name, values in merged.items()]}
