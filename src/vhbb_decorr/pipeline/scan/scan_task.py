"""A worker's share of a scan: train some points, and judge them."""

import time
from contextlib import suppress
from dataclasses import dataclass, replace

from vhbb_decorr.assessment.region_flatness import region_inverse_jsd
from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.fit.figures_of_merit import quick_figures
from vhbb_decorr.foundation.errors import ClusterError, ConfigError, DeviceError, StorageError, VhbbError
from vhbb_decorr.foundation.markers import Marker
from vhbb_decorr.pipeline.run import Run
from vhbb_decorr.pipeline.scan.points import Outcome, Point
from vhbb_decorr.pipeline.scores.scoring import categories_for, categorised, noise_of, scored
from vhbb_decorr.templates.regions import category_config
from vhbb_decorr.templates.samples import arranged
from vhbb_decorr.training.data import TrainingData
from vhbb_decorr.training.trainer import train_many


@dataclass(frozen=True)
class Batch:
    """Points that differ in λ and seed alone, and so share a compiled loop."""

    settings: TrainingSettings
    points: tuple[Point, ...]

    def __str__(self) -> str:
        return ", ".join(point.name for point in self.points)


@dataclass(frozen=True, eq=False)
class Scanner:
    """Sent to each worker once. `marker` is in the run directory, which a worker needs only for judging."""

    run: Run
    marker: Marker
    data: TrainingData

    def __call__(self, batch: Batch) -> list[Outcome]:
        start = time.perf_counter()
        try:
            models = train_many(self.data, batch.settings, [(p.lam, p.seed) for p in batch.points])
        except (ConfigError, DeviceError):
            raise  # every other point would end the same way
        except Exception as error:
            models = [error] * len(batch.points)
        seconds = (time.perf_counter() - start) / len(models)
        outcomes = [
            Outcome(_explain(model)) if isinstance(model, Exception) else Outcome("", model, seconds=seconds)
            for model in models
        ]
        return list(map(self._judged, outcomes)) if self.marker.is_seen else outcomes

    def _judged(self, outcome: Outcome) -> Outcome:
        """What fails here is left to the command, since this machine may only lack a file of the config."""
        with suppress(VhbbError):
            if not (found := judged(self.run, outcome)).error:
                return found
        return outcome


def judged(run: Run, outcome: Outcome) -> Outcome:
    """With its categories and figures, if it has a model and lacks them."""
    if (model := outcome.model) is None or outcome.error or outcome.figures:
        return outcome
    try:
        events = scored(run.events, model)
        categories = categories_for(run, events, run.config.categories)
        regions = events.settled(category_config(categories, run.classifier_regions()))
        events = arranged(categorised(events, categories, model.group), regions)
        figures = quick_figures(events, regions, run.signal)
        noise = noise_of(run, None, model)
        figures["inverse_jsd"] = region_inverse_jsd(events, regions, run.signal, noise)
    except (ClusterError, StorageError):
        raise
    except Exception as error:
        return replace(outcome, error=_explain(error))
    return replace(outcome, categories=categories, figures=figures)


def _explain(error: Exception) -> str:
    return str(error) if isinstance(error, VhbbError) else f"{type(error).__name__}: {error}"
