"""The Python interface to a run directory: one method for each command."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from vhbb_decorr.assessment.study import failures
from vhbb_decorr.config.analysis_config import (
    Config,
    ConfigSource,
    given,
    load_config,
    with_cluster,
    with_options,
    with_training,
)
from vhbb_decorr.foundation.documents import read_document
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.progress import announce
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.model.model import Model
from vhbb_decorr.pipeline import fitting, preflight, selecting, trained_models
from vhbb_decorr.pipeline.directory import changes, results
from vhbb_decorr.pipeline.directory.rundir import RunDirectory, read_record
from vhbb_decorr.pipeline.preflight import RunRequest, method_name, model_name
from vhbb_decorr.pipeline.presenting import overview, reporting
from vhbb_decorr.pipeline.run import Command, Run, completed, stage_config
from vhbb_decorr.pipeline.scan import points
from vhbb_decorr.pipeline.scores import scoring
from vhbb_decorr.selection.fileset.extensions import with_relatives
from vhbb_decorr.selection.fileset.loading import Fileset, load_fileset
from vhbb_decorr.selection.store.event_store import Parts, first_events

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy import Cluster

FilesetSource = Path | str | Mapping[str, Any]


class Analysis:
    """A run directory, and the stages that fill it. A stage that is up to date is skipped.

    Doubtful results are raised as `AnalysisWarning`, and a user's mistake as `VhbbError`.

    Args:
        directory: The folder for all results. `select` or `run` creates it.
        config: A YAML file, a mapping or a `Config`. `select` and `run` store it in the directory. The other
            methods start from the stored one, and take from `config` the sections that it sets.
        workers: The processes of a local dask cluster.
        scheduler: An address, or a dask `Client` or cluster of yours, which is left running.
    """

    def __init__(
        self,
        directory: Path | str,
        config: ConfigSource = None,
        *,
        workers: int | None = None,
        scheduler: "str | Client | Cluster | None" = None,
    ) -> None:
        self.directory = Path(directory)
        self._layout = RunDirectory(self.directory)
        self._config = None if config is None else load_config(config)
        self._origin = changes.origin_of(config)
        self._cluster = workers, scheduler

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Only the arguments are taken from a pickle, since an earlier release may have made it."""
        workers, scheduler = state["_cluster"]
        vars(self).update(state)
        Analysis.__init__(self, state["directory"], state["_config"], workers=workers, scheduler=scheduler)
        self._origin = state.get("_origin")

    def select(
        self,
        fileset: FilesetSource,
        *,
        chunksize: int | None = None,
        max_files: int | None = None,
        skip_bad_files: bool | None = None,
    ) -> dict[str, Any]:
        """Select the events, and write the event table.

        Args:
            fileset: A coffea fileset, as a file or a mapping.
            chunksize: The most events in one task.
            max_files: Read so many files of each dataset, correctly normalised.
            skip_bad_files: Leave out unreadable files, also from the sum of weights.

        Returns:
            The content of cutflow.json.
        """
        config, files = self._inputs(fileset, chunksize, max_files, skip_bad_files)
        with self._layout.locked(create=True):
            self._select(fileset, files, config, preflight.check_columns)
            with self._working() as run:
                self._finish(run)
            results.warn(run.record["notes"])
            return read_document(self._layout.cutflow)

    def run(
        self,
        fileset: FilesetSource,
        *,
        name: str | None = None,
        model: Path | str | None = None,
        categories: int | None = None,
        unblind: bool = False,
        background: str | None = None,
        transfer_order: int | None = None,
        keep_templates: Sequence[str] | None = None,
        closure: float | None = None,
        chunksize: int | None = None,
        max_files: int | None = None,
        skip_bad_files: bool | None = None,
        report: bool = True,
        **settings: Any,
    ) -> dict[str, Any]:
        """Run all stages, from files to report. An argument that is None leaves the config's value.

        Args:
            fileset: A coffea fileset, as a file or a mapping.
            name: The name of the model and its fits; by default the method's.
            model: The folder of a saved model, which is applied in place of a training.
            categories: Optimise so many score categories for each group.
            unblind: Show and fit the collision data in the signal window.
            background: "data", "pooled" or "smooth" adds a fit with that background, such as `NAME@data`.
            transfer_order: The order of that fit's transfer function.
            keep_templates: The peaking backgrounds that keep their template in it.
            closure: Its closure uncertainty, as a signal strength.
            chunksize: As in `select`.
            max_files: As in `select`.
            skip_bad_files: As in `select`.
            report: Whether to write report.html.
            **settings: Keys of the config's `training`, such as `method`, `lam`, `steps` and `seed`.

        Returns:
            The content of results.json.
        """
        stored, files = self._inputs(fileset, chunksize, max_files, skip_bad_files)
        config = with_options(with_training(stored, **settings), "categories", count=categories)
        of_fit = {
            "background": background,
            "transfer_order": transfer_order,
            "keep_templates": keep_templates,
            "closure": closure,
        }
        config = with_options(config, "fit", **of_fit)
        request = RunRequest.checked(config, files, name, model, unblind, settings)
        with self._layout.locked(create=True):
            self._select(fileset, files, stored, request.vet)
            with self._working() as unflagged:
                fits = unflagged.with_flags("fit", **of_fit)
                run = fits.with_flags("training", **settings).with_flags("categories", count=categories)
                if request.saved:
                    run = run.for_model(request.saved)
                    trained_models.adopt(run, Path(model or ""), request.name)
                elif request.trains:
                    trained_models.train(run, request.name)
                if request.saved or request.trains:
                    scoring.score(run, request.name)
                else:
                    announce("No classifier is trained, since the fileset has no simulated background.")
                # The other models keep their number of categories.
                fits = fits.configured(run.config.model_copy(update={"categories": fits.config.categories}))
                fitting.fit_all(fits, unblind, scored=request.name)
                return self._finish(run, report=report, loud=True)

    def train(self, *, name: str | None = None, **settings: Any) -> Model:
        """Train `models/NAME` on the selected events.

        Args:
            name: The model's name; by default the method's.
            **settings: Keys of the config's `training`.

        Returns:
            The model as it was saved.
        """
        with self._open() as run:
            flagged = run.with_flags("training", **settings)
            config, chosen = flagged.config, flagged.config.training
            trained_models.check_settings(chosen)
            trained_models.check_device(chosen)
            preflight.check_columns(config, first_events(self.directory))
            preflight.check_training(config)
            name = model_name(run.config, name or method_name(chosen))
            trained_models.train(flagged, name)
            self._finish(run)
            model = Model.load(self._layout.model(name))
        results.warn([f"{name}: {text}" for text in model.info["warnings"]])
        return model

    def score(
        self, names: Sequence[str] = (), *, categories: int | None = None, friends: Path | str | None = None
    ) -> dict[str, Path]:
        """Give each event its score and category.

        Args:
            names: The models; by default all.
            categories: Optimise so many categories for each group.
            friends: A folder in which each input file gets ROOT friend trees, as `NAME/DATASET/FILE`: `scores`,
                and `scores_TREE` for each varied tree.

        Returns:
            Each model's file of scores.
        """
        with self._open() as run:
            flagged = run.with_flags("categories", count=categories)
            chosen = _listed(names) or trained_models.current_models(run)
            if not chosen:
                raise ConfigError(f"{self.directory}: holds no model for these events. Run 'train' first.")
            for name in chosen:
                fitting.require_model(run, name, [])
                scoring.refresh(flagged, name)
                if friends is not None:
                    from vhbb_decorr.pipeline.scores.friends import write_friends

                    write_friends(run, name, Path(friends))
            self._finish(run)
        return {name: self._layout.scores(name) for name in chosen}

    def fit(
        self,
        names: Sequence[str] = (),
        *,
        unblind: bool = False,
        categories: int | None = None,
        **settings: Any,
    ) -> dict[str, Any]:
        """Fit the cut-based and the classifier regions.

        Args:
            names: The analyses; by default all.
            unblind: Show and fit the collision data in the signal window.
            categories: First optimise so many categories, for this fit's background.
            **settings: Keys of the config's `fit`, such as `limit=True`. `background="data"` adds `NAME@data`.

        Returns:
            The content of results.json.
        """
        with self._open() as opened:
            run = opened.with_flags("fit", **settings).with_flags("categories", count=categories)
            has_models = bool(self._layout.names("models"))
            preflight.check_fits(run.config, first_events(self.directory), run.signal, unblind, has_models)
            fitting.fit_chosen(run, _listed(names), unblind)
            return self._finish(run, loud=True)

    def report(self) -> Path:
        """Write report.html and its figures.

        Returns:
            The path of the page.
        """
        with self._open(events=False) as run:
            self._finish(run, report=True, loud=True)
        return self._layout.report

    def optimise_cuts(self, *, regions: int = 2, seed: int = 0, report: bool = True) -> dict[str, Any]:
        """Add the best cuts on the columns in the config's `cut_search` to the results.

        Args:
            regions: The regions for each group.
            seed: The seed of the search.
            report: Whether to write report.html.

        Returns:
            The content of results.json.
        """
        with self._open() as run:
            fitting.fit(run, fitting.search_cuts(run, regions, seed))
            fitting.fit_baselines(run)
            return self._finish(run, report=report, loud=True)

    def scan(
        self,
        methods: Sequence[str | type],
        lams: Sequence[float] = (),
        *,
        repeats: int = 5,
        report: bool = True,
        **settings: Any,
    ) -> pd.DataFrame:
        """Train each method at each λ with several seeds, and compare them.

        Args:
            methods: Their names or classes.
            lams: The values of λ; by default each method's own grid.
            repeats: The seeds for each λ, which count up from the config's.
            report: Whether to write report.html.
            **settings: Other keys of the config's `training`.

        Returns:
            The content of scan.parquet: a row for each training.
        """
        from vhbb_decorr.pipeline.scan.scanning import scan

        if clash := [key for key in ("method", "lam", "target_flatness") if settings.get(key) is not None]:
            raise ConfigError(f"A scan sets '{clash[0]}' itself. Give it `methods` and `lams`.")
        with self._open() as opened:
            run = opened.configured(self._on_cluster(opened.config)).with_flags("training", **settings)
            preflight.check_columns(run.config, first_events(self.directory))
            preflight.check_fits(run.config, run.sample, run.signal, unblind=False)
            scan(run, _listed(methods), list(lams), repeats)
            if run.config.categories.count and run.config.cut_search:
                fitting.search_cuts(run, run.config.categories.count)
            fitting.fit_baselines(run)
            self._finish(run, report=report, loud=True)
            table = points.read_table(self._layout)
        results.warn(failures(table))
        return table

    def events(self, variation: str | None = None) -> pd.DataFrame:
        """Read a whole event table into memory.

        Args:
            variation: One such as "jet_scale_up"; by default the nominal events.

        Returns:
            A row for each selected event.
        """
        parts = Parts.of(self.directory)
        if variation is not None and variation not in parts.variations:
            raise ConfigError(
                f"{self.directory}: holds no variation '{variation}'. {suggest(variation, parts.variations)}"
            )
        return parts.read(variation)

    def results(self) -> dict[str, Any]:
        """The content of results.json."""
        if not self._layout.results.exists():
            raise ConfigError(f"{self.directory}: holds no results yet. Use 'run' first.")
        return overview.displayed(self._layout, read_record(self._layout.results))

    def __repr__(self) -> str:
        return f"Analysis({str(self.directory)!r})"

    def _repr_html_(self) -> str:
        return overview.directory_html(self._layout)

    def _inputs(
        self, fileset: FilesetSource, chunksize: int | None, max_files: int | None, skip: bool | None
    ) -> tuple[Config, Fileset]:
        config = self._config or Config()
        config = with_options(config, "input", chunksize=chunksize, max_files=max_files, skip_bad_files=skip)
        return config, with_relatives(load_fileset(fileset).with_metadata(config.input.datasets))

    def _select(
        self,
        source: FilesetSource,
        files: Fileset,
        config: Config,
        vet: Callable[[Config, pd.DataFrame], object],
    ) -> None:
        results.warn(changes.when_selecting(read_record(self._layout.record), self._config, self._origin))
        origins = {"config": self._origin, "fileset": changes.origin_of(source)}
        selecting.select(self._layout, files, config, origins, self._on_cluster(config).cluster, vet)

    def _on_cluster(self, config: Config) -> Config:
        return with_cluster(config, *self._cluster)

    @contextmanager
    def _open(self, events: bool = True) -> Iterator[Run]:
        """For a command that goes on from the stored config."""
        with self._layout.locked(events=events):
            sections = given(self._config) if self._config else ()
            stored, written = stage_config(self._layout, None), stage_config(self._layout, self._config)
            with self._working(Command(stored, written, tuple(sections), self._origin)) as run:
                results.warn(changes.when_continuing(run.record, self._config, self._origin))
                yield run

    @contextmanager
    def _working(self, command: Command | None = None) -> Iterator[Run]:
        """Without `command`, for one that has just stored its config."""
        if command is None:
            config = completed(self._layout, self._config or Config())
            config = config.model_copy(
                update={"input": stage_config(self._layout, None).input}
            )  # with its flags
            command = Command(config, config, is_whole=True)
        run = Run.of(self._layout, command.written, self._on_cluster(command.written).cluster, command)
        with closing(run.store):
            yield run

    def _finish(self, run: Run, report: bool = False, loud: bool = False) -> dict[str, Any]:
        run.store.close()  # the workers are not needed any more
        found = results.publish(run)
        (reporting.write_report if report else reporting.retire_if_stale)(run, found)
        if loud:
            results.warn([*results.all_warnings(found), *results.from_other_versions(run, found)])
        else:
            results.warn(text for text in found["warnings"] if text not in run.record["notes"])
        return overview.displayed(self._layout, found, run.config.fit.baseline)


def _listed(names: Any) -> list[Any]:
    return [names] if isinstance(names, str | type) else list(names)
