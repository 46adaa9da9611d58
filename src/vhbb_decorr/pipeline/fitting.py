"""Fits and the search for cuts, on a run directory."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from vhbb_decorr.config.analysis_config import with_options
from vhbb_decorr.config.background_settings import SIMULATION, BackgroundSettings, analysis_name, split_name
from vhbb_decorr.config.cut_search_settings import optimised_name
from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.errors import ConfigError, FitError, InputError
from vhbb_decorr.foundation.events import DATA
from vhbb_decorr.foundation.progress import progress
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.foundation.version import __version__
from vhbb_decorr.model.categories import Categories
from vhbb_decorr.model.model import Model
from vhbb_decorr.model.row_identity import RowIdentity
from vhbb_decorr.pipeline import trained_models
from vhbb_decorr.pipeline.directory.rundir import read_record
from vhbb_decorr.pipeline.directory.stamps import is_up_to_date, read_stamp, stamped
from vhbb_decorr.pipeline.run import Run
from vhbb_decorr.pipeline.scores import scoring
from vhbb_decorr.templates.regions import category_config


def search_cuts(run: Run, regions: int, seed: int = 0) -> str:
    """Bring the best cuts with so many regions for each group up to date, and return their name."""
    name, floor = optimised_name(regions), run.config.categories.min_effective_background
    folder, variables = run.directory.cuts(name), run.config.cut_search
    base = run.baseline_regions() or run.classifier_regions()
    regions_key = (base.document, base.grouping, base.folds, base.control)
    key = digest(__version__, run.basis, seed, floor, variables, *regions_key)
    if not is_up_to_date(folder, (folder / "config.yml").exists, key=key):
        from vhbb_decorr.templates.cut_search import optimise_cuts

        config, values = optimise_cuts(run.events, run.signal, base, variables, regions, seed, floor)
        with stamped(folder, key=key, basis=run.basis, values=values) as (scratch, _):
            config.save(scratch / "config.yml")
    return name


def cut_analyses(run: Run) -> dict[str, Any]:
    """The fit config of each cut-based analysis: those of the config, then the optimised ones."""
    sources: dict[str, Any] = dict(run.config.fit.cuts)
    for name in run.directory.names("cuts"):
        if is_up_to_date(run.directory.cuts(name), basis=run.basis):
            sources.setdefault(name, run.directory.cuts(name) / "config.yml")
    return sources


def fit_all(run: Run, unblind: bool) -> None:
    """Fit every analysis. Optimised categories are compared with as many optimised cut regions.

    A background from data is added for the classifiers, since cuts sculpt, and for cuts only if there is none.
    """
    models, background = trained_models.current_models(run), run.config.fit.background
    yields = read_record(run.directory.cutflow)["yields"]
    simulated = any(any(own.values()) for name, own in yields.items() if name not in (run.signal, DATA))
    for name in models:
        _ensure_scores(run, name)
        count = Categories.load(run.directory.model(name)).count
        if simulated and count and run.config.cut_search and optimised_name(count) not in cut_analyses(run):
            search_cuts(run, count)
    names = [*cut_analyses(run), *models]
    added = [analysis_name(name, background) for name in models or names if background != SIMULATION]
    added += [own for own in run.directory.names("fits") if own not in names and split_name(own)[0] in names]
    for name in dict.fromkeys([*(names if simulated or not added else ()), *added]):
        fit(run, name, unblind)


def fit_chosen(run: Run, names: Sequence[str], unblind: bool, categories: int | None = None) -> None:
    """Fit these analyses, or all, with the config's background, and first optimise so many `categories`."""
    if categories is not None:
        settings = with_options(run.config, "categories", count=categories).categories
        cuts = cut_analyses(run)
        for name in [split_name(own)[0] for own in names] or trained_models.current_models(run):
            if name not in cuts:
                require_model(run, name, list(cuts))
                scoring.score(run, name, settings)
    for name in names:
        is_bare = split_name(name)[1] == SIMULATION
        fit(run, analysis_name(name, run.config.fit.background) if is_bare else name, unblind)
    if not names:
        fit_all(run, unblind)


def fit_baselines(run: Run) -> None:
    """Fit the cut-based analyses that have no result yet, and leave the others as they were fitted."""
    for name in cut_analyses(run):
        if not is_up_to_date(run.directory.fit(name), basis=run.basis):
            fit(run, name)


def _ensure_scores(run: Run, name: str) -> None:
    if not scoring.has_scores(run, name):
        scoring.score(run, name, run.config.categories, keep_count=True)


def fit(run: Run, analysis: str, unblind: bool = False) -> None:
    """Bring `fits/ANALYSIS` up to date. Its name says which background it has."""
    cuts = cut_analyses(run)
    is_own = analysis in cuts or analysis in run.directory.names("models")
    name, background = (analysis, SIMULATION) if is_own else split_name(analysis)
    settings = _settings(run, analysis, background)
    if name in cuts:
        values = read_stamp(run.directory.cuts(name)).get("values")
        about = {"kind": "cuts"} | ({"cuts": values} if values else {})
        _fit(run, name, settings, run.regions(cuts[name]), None, about, unblind)
        return
    require_model(run, name, list(cuts))
    _ensure_scores(run, name)
    model, categories = Model.load(run.directory.model(name)), Categories.load(run.directory.model(name))
    run, info = run.for_model(model), model.info
    about = {key: info.get(key) for key in ("method", "lam", "seed", "steps", "schedule", "checks")}
    about |= {"kind": "classifier", "categories": categories.count}
    config = category_config(categories, run.classifier_regions())
    _fit(run, name, settings, config, model, about, unblind)


def _settings(run: Run, analysis: str, background: str) -> FitSettings:
    """A fit with another background than the one asked for keeps the model that it was given."""
    settings, own = run.config.fit, {}
    if background not in (settings.background, SIMULATION):
        before = read_stamp(run.directory.fit(analysis)).get("settings", {}).get("fit", {})
        keys = (BackgroundSettings.model_fields.keys() & before.keys()) - settings.model_fields_set
        stored = BackgroundSettings.model_validate({key: before[key] for key in keys})
        own = {key: getattr(stored, key) for key in keys}
    return settings.model_copy(update=own | {"background": background})


def require_model(run: Run, name: str, others: list[str]) -> None:
    known = run.directory.names("models")
    if name not in known:
        raise ConfigError(
            f"{run.directory.root}: there is no analysis '{name}'. {suggest(name, known + others)}"
        )
    if not trained_models.is_current(run, name):
        raise ConfigError(
            f"{run.directory.model(name)}: was trained on other events than those selected now. Train it again, "
            "or apply it as it is with 'run --model'."
        )


def _fit(
    run: Run,
    name: str,
    settings: FitSettings,
    config: FitConfig,
    model: Model | None,
    about: dict[str, Any],
    unblind: bool,
) -> None:
    analysis = analysis_name(name, settings.background)
    folder, systematics = run.directory.fit(analysis), run.systematics
    is_template_fit = settings.background == SIMULATION
    unused = {"cuts", "classifier", *(("spectrum_order", "closure") if is_template_fit else ())}
    basis = scoring.basis(run, name) if model else run.basis
    used = {
        "fit": settings.model_dump(mode="json", exclude=unused),
        "systematics": [item.model_dump(mode="json") for item in systematics],
        "unblind": unblind,
    }
    drawn = config.titles if settings.postfit else None
    key = digest(
        __version__,
        basis,
        config.document,
        config.grouping.column,
        config.mass,
        config.protected,
        used,
        drawn,
    )
    outputs = ["workspace.json", "templates.json", *["config.yml"] * is_template_fit]
    if is_up_to_date(folder, lambda: all((folder / file).exists() for file in outputs), key=key):
        return

    written = stamped(folder, key=key, basis=basis, settings=used)
    with progress(f"Fitting {analysis}"), written as (scratch, stamp), _naming(analysis):
        from vhbb_decorr.pipeline.analysing import analyse

        scored = [*model.columns, *RowIdentity.of(model).columns] if model else []
        events = run.store.events(run.signal, run.config.grouping, {*config.all_columns, *scored})
        how: dict[str, Any] = {"expect_flat": False}
        if model:
            categories = Categories.load(run.directory.model(name))
            events = scoring.categorised(scoring.scored(events, model), categories, model.group)
            how = {
                "expect_flat": model.is_decorrelated,
                "noise_of": scoring.noise_of(run, name, model),
                "inputs": model.inputs,
            }
        entry = analyse(
            events,
            config,
            scratch,
            signal=run.signal,
            systematics=systematics,
            settings=settings,
            unblind=unblind,
            **how,
        )
        if model:
            entry["warnings"] = model.info["warnings"] + entry["warnings"]
        stamp["entry"] = about | entry


@contextmanager
def _naming(analysis: str) -> Iterator[None]:
    """One command fits several analyses, so an error must say which."""
    try:
        yield
    except (ConfigError, FitError, InputError) as error:
        raise type(error)(f"The analysis '{analysis}': {error}") from None
