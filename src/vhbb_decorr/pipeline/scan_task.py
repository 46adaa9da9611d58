"""A worker's share of a scan: train some points, and judge them."""

import time
from dataclasses import dataclass
from pathlib import Path

from vhbb_decorr.assessment.region_flatness import region_inverse_jsd
from vhbb_decorr.config.analysis_config import Config
from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.fit.figures_of_merit import quick_figures
from vhbb_decorr.foundation.errors import ConfigError, DeviceError, VhbbError
from vhbb_decorr.foundation.events import EventTable
from vhbb_decorr.model.classifier import held_out_scores
from vhbb_decorr.model.model import Model
from vhbb_decorr.pipeline.points import Outcome, Point
from vhbb_decorr.pipeline.run import Run
from vhbb_decorr.pipeline.rundir import RunDirectory
from vhbb_decorr.pipeline.scoring import categories_for, noise_of, with_folds
from vhbb_decorr.pipeline.trained_models import training_data
from vhbb_decorr.templates.regions import category_config
from vhbb_decorr.templates.samples import as_samples
from vhbb_decorr.training.data import TrainingData
from vhbb_decorr.training.trainer import train_many


@dataclass(frozen=True)
class Batch:
    """Points that differ in λ and seed alone, and so share a compiled loop."""

    settings: TrainingSettings
    points: tuple[Point, ...]

    def __str__(self) -> str:
        return ", ".join(point.name for point in self.points)


class Scanner:
    """Sent to each worker once. It reads the events at its first batch, and keeps them."""

    def __init__(self, root: Path, config: Config, basis: str) -> None:
        self._run = Run(RunDirectory(root.absolute()), config)
        self._basis = basis  # tells a worker's copy for an earlier selection from this one
        self._data: TrainingData | None = None

    def carry(self, run: Run) -> None:
        """Take the events along, for workers that cannot read the run directory."""
        vars(self._run).update(record=run.record, events=EventTable(run.events.nominal))

    def __call__(self, batch: Batch) -> list[Outcome]:
        self._data = self._data or training_data(self._run, batch.settings)
        start = time.perf_counter()
        try:
            models = train_many(self._data, batch.settings, [(p.lam, p.seed) for p in batch.points])
        except (ConfigError, DeviceError):
            raise  # every other point would end the same way
        except Exception as error:
            models = [error] * len(batch.points)
        seconds = (time.perf_counter() - start) / len(models)
        return [
            Outcome(_explain(model)) if isinstance(model, Exception) else self._judge(model, seconds)
            for model in models
        ]

    def _judge(self, model: Model, seconds: float) -> Outcome:
        run = self._run
        try:
            scored = held_out_scores(model, run.events.nominal)
            categories = categories_for(run, scored, run.config.categories)
            regions = category_config(categories, run.classifier_regions())
            table = as_samples(with_folds(scored, categories, model.group), regions)
            figures = quick_figures(table, regions, run.signal)
            noise = noise_of(run, None, model, table)
            figures["inverse_jsd"] = region_inverse_jsd(table, regions, run.signal, noise)
        except Exception as error:
            return Outcome(_explain(error), model, seconds=seconds)
        return Outcome("", model, categories, figures, seconds)


def _explain(error: Exception) -> str:
    return str(error) if isinstance(error, VhbbError) else f"{type(error).__name__}: {error}"
