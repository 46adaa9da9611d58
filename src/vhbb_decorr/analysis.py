"""The Python interface to a run directory: one method for each command."""

import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from vhbb_decorr.config import Config, ConfigSource, load_config, with_cluster, with_options, with_training
from vhbb_decorr.documents import read_document
from vhbb_decorr.errors import ConfigError
from vhbb_decorr.model.model import Model
from vhbb_decorr.pipeline import fitting, points, reporting, results, scoring, selecting, training
from vhbb_decorr.pipeline.run import Run, stage_config
from vhbb_decorr.pipeline.rundir import RunDirectory, check_name, read_record
from vhbb_decorr.regions.config import load_fit_config
from vhbb_decorr.regions.settings import optimised_name
from vhbb_decorr.selection.fileset import Fileset, load_fileset
from vhbb_decorr.selection.table import read_events
from vhbb_decorr.study import failures

FilesetSource = Path | str | Mapping[str, Any]


class Analysis:
    """A run directory, and the stages that fill it. A stage that is up to date is skipped.

    `config` is a YAML file, a mapping or a `Config`. `select` and `run` store it in the directory.
    The other methods start from the stored one, and take from `config` the sections that it sets.
    Doubtful results are raised as `AnalysisWarning`, and a user's mistake as `VhbbError`.
    """

    def __init__(
        self,
        directory: Path | str,
        config: ConfigSource = None,
        *,
        workers: int | None = None,
        scheduler: str | None = None,
    ) -> None:
        self.directory = Path(directory)
        self._layout = RunDirectory(self.directory)
        self._config = None if config is None else load_config(config)
        self._cluster = workers, scheduler

    def select(
        self,
        fileset: FilesetSource,
        *,
        chunksize: int | None = None,
        max_files: int | None = None,
        skip_bad_files: bool | None = None,
    ) -> dict[str, Any]:
        """Write the event table, and return the content of cutflow.json."""
        config, files = self._inputs(fileset, chunksize, max_files, skip_bad_files)
        with self._layout.locked(create=True):
            selecting.select(self._layout, files, config, self._on_cluster(config).cluster)
            results.warn(self._finish(Run(self._layout, config))["warnings"])
            return read_document(self._layout.cutflow)

    def run(
        self,
        fileset: FilesetSource,
        *,
        name: str | None = None,
        model: Path | str | None = None,
        categories: int | None = None,
        unblind: bool = False,
        chunksize: int | None = None,
        max_files: int | None = None,
        skip_bad_files: bool | None = None,
        report: bool = True,
        **settings: Any,
    ) -> dict[str, Any]:
        """All stages, from files to report. Returns the content of results.json.

        `settings` are keys of the config's `training`, such as `method`, `lam`, `steps` and `seed`.
        With `model`, that saved model is applied and none is trained.
        """
        stored, files = self._inputs(fileset, chunksize, max_files, skip_bad_files)
        config = with_options(with_training(stored, **settings), "categories", count=categories)
        files.signal(config.signal)
        for source in (config.fit.classifier, *config.fit.cuts.values()):
            load_fit_config(source)
        if model is None:
            training.check_settings(config.training)
            training.check_device(config.training)
        elif clash := [key for key, value in settings.items() if value is not None]:
            raise ConfigError(
                f"--model applies a saved model, so there is no training to set '{clash[0]}' for."
            )
        name = _model_name(
            config, name or (config.training.method if model is None else _saved_name(Path(model)))
        )

        with self._layout.locked(create=True):
            # TensorFlow takes seconds to import, during which we would only wait for the workers.
            preload = threading.Thread(target=training.preload_tensorflow if model is None else None)
            try:
                selecting.select(self._layout, files, stored, self._on_cluster(config).cluster, preload.start)
            finally:
                if preload.is_alive():
                    preload.join()
            run = Run(self._layout, config)
            if model is None:
                training.train(run, config.training, name)
            else:
                training.adopt(run, Path(model), name)
            scoring.score(run, name, config.categories)
            fitting.fit_all(run, unblind)
            return self._finish(run, report=report, loud=True)

    def train(self, *, name: str | None = None, **settings: Any) -> Model:
        """Train `models/NAME`. `settings` are keys of the config's `training`."""
        with self._open() as run:
            chosen = with_training(run.config, **settings).training
            training.check_settings(chosen)
            training.check_device(chosen)
            name = _model_name(run.config, name or chosen.method)
            training.train(run, chosen, name)
            self._finish(run)
            model = Model.load(self._layout.model(name))
        results.warn([f"{name}: {text}" for text in model.info["warnings"]])
        return model

    def score(self, names: Sequence[str] = (), *, categories: int | None = None) -> dict[str, Path]:
        """Write the scores and categories of these models, or of all. Returns the files."""
        with self._open() as run:
            settings = with_options(run.config, "categories", count=categories).categories
            chosen = _listed(names) or training.current_models(run)
            if not chosen:
                raise ConfigError(f"{self.directory}: holds no model for these events. Run 'train' first.")
            for name in chosen:
                fitting.require_model(run, name, [])
                scoring.score(run, name, settings, keep_count=True)
            self._finish(run)
        return {name: self._layout.scores(name) for name in chosen}

    def fit(self, names: Sequence[str] = (), *, unblind: bool = False, **settings: Any) -> dict[str, Any]:
        """Fit these analyses, or all. `settings` are keys of the config's `fit`, such as `limit=True`."""
        with self._open() as opened:
            run = Run(self._layout, with_options(opened.config, "fit", **settings))
            for name in _listed(names):
                fitting.fit(run, name, unblind)
            if not names:
                fitting.fit_all(run, unblind)
            return self._finish(run, loud=True)

    def report(self) -> Path:
        """Write report.html and its figures."""
        with self._open() as run:
            self._finish(run, report=True, loud=True)
        return self._layout.report

    def optimise_cuts(self, *, regions: int = 2, seed: int = 0, report: bool = True) -> dict[str, Any]:
        """Add the best cuts with so many regions for each jet count to the results."""
        with self._open() as run:
            fitting.fit(run, fitting.search_cuts(run, regions, seed))
            fitting.fit_baselines(run)
            return self._finish(run, report=report, loud=True)

    def scan(
        self,
        methods: Sequence[str],
        lams: Sequence[float] = (),
        *,
        repeats: int = 5,
        report: bool = True,
        **settings: Any,
    ) -> pd.DataFrame:
        """Train each method at each λ (by default its own grid) with `repeats` seeds. Returns scan.parquet."""
        from vhbb_decorr.pipeline.scanning import scan

        if clash := [key for key in ("method", "lam", "target_flatness") if settings.get(key) is not None]:
            raise ConfigError(f"A scan sets '{clash[0]}' itself. Give it `methods` and `lams`.")
        with self._open() as opened:
            run = Run(self._layout, self._on_cluster(with_training(opened.config, **settings)))
            scan(run, _listed(methods), list(lams), repeats)
            if run.config.categories.count:
                fitting.search_cuts(run, run.config.categories.count)
            fitting.fit_baselines(run)
            self._finish(run, report=report, loud=True)
            table = points.read_table(run)
        results.warn(failures(table))
        return table

    def events(self) -> pd.DataFrame:
        """The event table."""
        return read_events(self.directory).nominal

    def results(self) -> dict[str, Any]:
        """The content of results.json."""
        if not self._layout.results.exists():
            raise ConfigError(f"{self.directory}: holds no results yet. Use 'run' first.")
        return read_record(self._layout.results)

    def _inputs(
        self, fileset: FilesetSource, chunksize: int | None, max_files: int | None, skip: bool | None
    ) -> tuple[Config, Fileset]:
        config = self._config or Config()
        config = with_options(config, "input", chunksize=chunksize, max_files=max_files, skip_bad_files=skip)
        return config, load_fileset(fileset).with_metadata(config.input.datasets)

    def _on_cluster(self, config: Config) -> Config:
        return with_cluster(config, *self._cluster)

    @contextmanager
    def _open(self) -> Iterator[Run]:
        with self._layout.locked():
            yield Run(self._layout, stage_config(self._layout, self._config))

    def _finish(self, run: Run, report: bool = False, loud: bool = False) -> dict[str, Any]:
        found = results.publish(run)
        (reporting.write_report if report else reporting.retire_if_stale)(run, found)
        if loud:
            results.warn(results.all_warnings(found))
        return found


def _listed(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _saved_name(folder: Path) -> str:
    return Model.load(folder).info["method"]


def _model_name(config: Config, name: str) -> str:
    if name in config.fit.cuts or name.startswith(optimised_name()):
        raise ConfigError(f"'{name}' names a cut-based analysis. Give the model another --name.")
    return check_name(name)
