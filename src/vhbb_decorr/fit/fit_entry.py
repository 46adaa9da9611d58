"""From an analysis's workspaces to those results that it has whatever its background is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from vhbb_decorr.config.fit_schema import Region
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.fit.cautions import (
    implausible_variations,
    noise_entry,
    noisy_systematics,
    repeated_variations,
)
from vhbb_decorr.fit.channels import Channel
from vhbb_decorr.fit.examination import examine
from vhbb_decorr.fit.figures_of_merit import binned_figures
from vhbb_decorr.fit.fit_model import FitModel
from vhbb_decorr.fit.names import Names
from vhbb_decorr.foundation.documents import write_json
from vhbb_decorr.templates.collisions import Collisions
from vhbb_decorr.templates.region_spectra import Spectrum, templates_document


@dataclass(frozen=True)
class Built:
    """An analysis that is ready to be fitted. `regions` have the names of the `workspaces`."""

    model: FitModel
    spectra: Sequence[Spectrum]
    collisions: Collisions | None
    channels: Sequence[Channel]
    regions: Sequence[Region]
    workspaces: Mapping[str, dict[str, Any]]

    def entry(
        self,
        folder: Path,
        settings: FitSettings,
        unblind: bool,
        cross_check: float | None,
        background: Mapping[str, np.ndarray] | None = None,
    ) -> dict[str, Any]:
        """Write templates.json, and fit. `examine` explains the last two arguments."""
        model, collisions, names = self.model, self.collisions, Names.of(self.model)
        counts = collisions.counts if collisions else None
        write_json(folder / "templates.json", templates_document(model.processes, list(self.spectra), counts))
        examined = examine(
            self.workspaces,
            folder,
            settings=settings,
            signal=names.samples[model.processes[0]],
            regions=self.regions,
            source=model.config.source,
            counts=self._in_channels(counts, names) if counts else None,
            unblinded=bool(collisions and not collisions.blinded),
            cross_check=cross_check,
            names=names,
            background=background,
            titles={
                names.regions[r.name]: model.config.titles.get(r.variable, r.variable)
                for r in model.config.regions
            },
        )
        idle = ["No collision data were selected, so there is nothing to unblind."] * (
            unblind and not collisions
        )
        noise = noise_entry(model, self.channels)
        doubts = noisy_systematics(noise) + implausible_variations(model, self.channels)
        doubts += repeated_variations(model, self.channels)
        return {
            **examined.entry,
            **binned_figures(self.spectra),
            "overflow": settings.overflow or "fold",
            "template_noise": noise,
            "blinded": bool(collisions and collisions.blinded),
            "warnings": examined.warnings + idle + doubts,
        }

    def _in_channels(self, counts: Sequence[np.ndarray], names: Names) -> dict[str, np.ndarray]:
        """A merged bin is hidden if any part of it is."""
        by_name = {region.name: own for region, own in zip(self.model.config.regions, counts, strict=True)}
        return {names.regions[c.name]: np.add.reduceat(by_name[c.name], c.starts) for c in self.channels}
