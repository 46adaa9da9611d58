"""What every way of getting a background hands to the inference."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from vhbb_decorr.config.fit_schema import Region
from vhbb_decorr.engine.likelihood import Spec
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
    result: Result
    """What the builder itself has to report."""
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
        by_name = dict(zip((r.name for r in self.model.config.regions), self.collisions.counts, strict=True))
        return {self.names.regions[c.name]: np.add.reduceat(by_name[c.name], c.starts) for c in self.channels}
