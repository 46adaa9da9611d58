"""The cabinetry configs of a fit, and the workspaces that cabinetry builds from them."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import cabinetry
import numpy as np
from scipy.optimize import nnls

from vhbb_decorr.config.fit_config import to_yaml
from vhbb_decorr.config.fit_schema import NormFactor, Nuisance, Region, Sample, Template, applies
from vhbb_decorr.fit.model.channels import Channel
from vhbb_decorr.fit.model.fit_model import FitModel
from vhbb_decorr.fit.model.names import DATA_SAMPLE, Names
from vhbb_decorr.foundation.errors import ConfigError, FitError
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.statistics.bootstrap import Histogram
from vhbb_decorr.statistics.results import MC_STATISTICS, STATISTICAL, SYSTEMATICS

_HEADER = """\
# The model behind asimov_significance{suffix}. From this folder:
#   cabinetry templates config{suffix}.yml
#   cabinetry workspace config{suffix}.yml workspace{suffix}.json
#   cabinetry significance --asimov workspace{suffix}.json
# The rows of the inputs are not events: they stand for the bins of these regions.
# To change regions or binning, change the analysis's fit config and fit again.
"""
_HISTOGRAMS = "histograms"


class CabinetryProject:
    """Writes config*.yml, workspace*.json and histograms/ for one analysis."""

    def __init__(
        self,
        model: FitModel,
        channels: Sequence[Channel],
        names: Names,
        regions: Sequence[Region],
        scale: float,
        injected: Sequence[float] = (),
        exact: Sequence[str] = (),
    ) -> None:
        """The signal strength's range follows its rough uncertainty `scale`, the data and what is `injected`.

        The `exact` processes get no MC-statistical error.
        """
        self._model, self._channels, self._names, self._regions = model, channels, names, regions
        self._scale, self._injected, self._exact = scale, injected, exact
        self._present = [(int(p), c) for c in channels for p in np.flatnonzero(c.present)]
        self.nuisances = [n for n in model.nuisances if self._reach(n)]
        """The systematics that act on something."""

    def write(
        self, folder: Path, fixed_normalisations: Sequence[str], all_three: bool = False
    ) -> dict[str, dict[str, Any]]:
        """Write all files, and return each model's workspace. With `all_three`, also if there is no systematic."""
        self._write_histograms(folder / _HISTOGRAMS)
        workspaces = {}
        for suffix in (STATISTICAL, MC_STATISTICS, *([SYSTEMATICS] if self.nuisances or all_three else [])):
            document = self._document(suffix, fixed_normalisations if suffix == SYSTEMATICS else ())
            text = _HEADER.format(suffix=suffix) + to_yaml(document)
            document["General"]["HistogramFolder"] = str(folder / _HISTOGRAMS)
            if any("Smoothing" in block for block in document.get("Systematics", ())):
                step = f"#   cabinetry postprocess config{suffix}.yml\n#   cabinetry workspace"
                text = text.replace("#   cabinetry workspace", step)
                self._smooth(document)
            (folder / f"config{suffix}.yml").write_text(text, encoding="ascii")
            # pyhf validates the workspace when it is fitted.
            workspaces[suffix] = cabinetry.workspace.build(document, with_validation=False)
            cabinetry.workspace.save(workspaces[suffix], folder / f"workspace{suffix}.json")
        return workspaces

    def _reach(self, block: NormFactor | Nuisance) -> list[tuple[int, Channel]]:
        return [
            (p, c)
            for p, c in self._present
            if applies(block.samples, self._model.processes.names[p]) and applies(block.regions, c.name)
        ]

    def _scope(self, pairs: Iterable[tuple[int, Channel]], block: Any) -> dict[str, Any]:
        """A block's Samples and Regions in the workspace's names, less those that are not in it."""
        processes, regions = zip(*((self._model.processes.names[p], c.name) for p, c in pairs), strict=True)
        return {
            "samples": block.samples and tuple(dict.fromkeys(self._names.samples[p] for p in processes)),
            "regions": block.regions and tuple(dict.fromkeys(self._names.regions[r] for r in regions)),
        }

    def _document(self, suffix: str, fixed_normalisations: Sequence[str]) -> dict[str, Any]:
        model, names = self._model, self._names
        factors = [factor for factor in without_factors(model, fixed_normalisations) if self._reach(factor)]
        nuisances = self.nuisances if suffix == SYSTEMATICS else []
        general: dict[str, Any] = {
            "Measurement": model.config.blocks.general.measurement or "analysis",
            "POI": names.parameters[model.poi],
            "InputPath": "inputs/{SamplePath}.root",
            "HistogramFolder": _HISTOGRAMS,
        }
        fixed = [b.name for part in (factors, nuisances) for b in part if b.name in model.fixed]
        if fixed:
            general["Fixed"] = [
                {"Name": names.parameters[name], "Value": model.fixed[name]} for name in fixed
            ]
        blocks = {
            "Regions": self._regions,
            "Samples": self._samples(suffix),
            "NormFactors": [self._factor(factor) for factor in factors],
            "Systematics": [self._nuisance(nuisance) for nuisance in nuisances],
        }
        return {"General": general} | {key: [b.plain() for b in part] for key, part in blocks.items() if part}

    def _samples(self, suffix: str) -> list[Sample]:
        exact = {sample.name for sample in self._model.config.blocks.samples if sample.disable_staterror}
        exact |= set(self._exact)
        common = {"tree": "nominal", "weight": "weight"}
        samples = [Sample.of(name=DATA_SAMPLE, data=True, sample_path=(DATA_SAMPLE,), **common)]
        for index, process in enumerate(self._model.processes.names):
            name = self._names.samples[process]
            regions = tuple(self._names.regions[c.name] for p, c in self._present if p == index)
            if regions:
                samples.append(
                    Sample.of(
                        name=name,
                        sample_path=(name,),
                        disable_staterror=suffix == STATISTICAL or process in exact,
                        regions=regions if len(regions) < len(self._channels) else None,
                        **common,
                    )
                )
        return samples

    def _factor(self, factor: NormFactor) -> NormFactor:
        reach, start = self._reach(factor), self._model.start(factor)
        if factor.name == self._model.poi:
            # Wide enough for a limit, and no wider: cabinetry's limit starts with a fit at the bound.
            highest = max(start, 2 * self._observed(reach) - start, *self._injected) + 20 * self._scale
        else:
            # A fit conserves the total yield, so this bound is never reached.
            total = sum(max(c.observed.sum(), start * c.nominal.values.sum()) for c in self._channels)
            highest = 2 * total / sum(c.nominal.values[p].sum() for p, c in reach)
        # Beyond a million MINUIT's change of variable loses the start value.
        bounds = factor.bounds or (0.0, 10.0 ** float(np.ceil(np.log10(np.clip(highest, 10, 1e6)))))
        return NormFactor.of(
            name=self._names.parameters[factor.name],
            nominal=None if factor.name in self._model.fixed else factor.nominal,
            bounds=(min(bounds[0], start), max(bounds[1], start)),
            **self._scope(reach, factor),
        )

    def _observed(self, reach: Sequence[tuple[int, Channel]]) -> float:
        """Roughly the factor that the data want on these templates, by least squares with all others free."""
        scaled, rows = {(p, c.name) for p, c in reach}, []
        for channel in self._channels:
            values = channel.nominal.values
            own = np.array([(p, channel.name) in scaled for p in range(len(values))])
            noise = np.sqrt(channel.observed.clip(0) + values.sum(axis=0))
            rows.append(np.vstack([channel.observed, own @ values, values * ~own[:, None]]) / noise)
        observed, *templates = np.hstack(rows)
        return float(nnls(np.transpose(templates), observed, maxiter=1000)[0][0])

    def _nuisance(self, nuisance: Nuisance) -> Nuisance:
        name, reach = self._names.parameters[nuisance.name], self._reach(nuisance)
        changes = {"name": name, **self._scope(reach, nuisance)}
        if nuisance.modifier_name:
            changes["modifier_name"] = self._names.parameters[nuisance.modifier_name]
        if nuisance.type == "NormPlusShape":
            changes |= {side: Template.of(tree=f"{name}_{side}") for side in ("up", "down")}
        if (smoothing := nuisance.smoothing) is not None:
            smoothed = self._reach(nuisance.model_copy(update=smoothing.model_dump(exclude={"algorithm"})))
            changes["smoothing"] = (
                smoothing.model_copy(update=self._scope(smoothed, smoothing)) if smoothed else None
            )
        return nuisance.model_copy(update=changes)

    def _write_histograms(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)

        def save(
            channel: Channel, sample: str, histogram: Histogram, shift: str = "", side: Any = None
        ) -> None:
            blocks = ({"Name": name} for name in (self._names.regions[channel.name], sample, shift))
            path = folder / cabinetry.histo.name(*blocks, template=side)
            cabinetry.histo.Histogram.from_arrays(channel.edges, histogram[0], np.sqrt(histogram[1])).save(
                path
            )

        for channel in self._channels:
            save(channel, DATA_SAMPLE, Histogram(channel.observed, channel.observed))
        for index, channel in self._present:
            process = self._model.processes.names[index]
            sample, variances = self._names.samples[process], channel.nominal.variances[index]
            save(channel, sample, Histogram(channel.nominal.values[index], variances))
            for nuisance in self.nuisances:
                if nuisance.name in channel.variations and applies(nuisance.samples, process):
                    shift = self._names.parameters[nuisance.name]
                    for side, values in zip(("Up", "Down"), channel.variations[nuisance.name], strict=True):
                        save(channel, sample, Histogram(values[index], variances), shift, side)

    def _smooth(self, document: dict[str, Any]) -> None:
        try:
            with np.errstate(divide="raise", invalid="raise"):
                cabinetry.templates.postprocess(document)
        except FloatingPointError:
            raise FitError(
                f"{self._model.config.source}: Smoothing divides by the nominal template, and one has an "
                "empty bin. Limit Smoothing to well-filled Samples and Regions, or use wider bins."
            ) from None


def without_factors(model: FitModel, processes: Sequence[str]) -> list[NormFactor]:
    """The model's factors, less those that scale only `processes`."""
    backgrounds = model.processes.backgrounds
    for name in processes:
        if name not in backgrounds:
            raise ConfigError(
                f"fit.fixed_normalisations: '{name}' is not a selected background. "
                + suggest(name, backgrounds)
            )
    kept = [f for f in model.norm_factors if not (f.samples and set(f.samples) <= set(processes))]
    for factor in kept:
        for name in processes:
            if applies(factor.samples, name):
                raise ConfigError(
                    f"fit.fixed_normalisations: '{name}' shares the NormFactor '{factor.name}' with other "
                    f"samples. Take it out of that factor in {model.config.source}."
                )
    return kept
