"""Fits and the search for cuts, on a run directory."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from vhbb_decorr.config.analysis_config import with_options
from vhbb_decorr.config.background_settings import (
    FROM_DATA,
    SIMULATION,
    SMOOTH,
    BackgroundSettings,
    analysis_name,
    split_name,
)
from vhbb_decorr.config.cut_search_settings import optimised_name
from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.config.fit_settings import INCLUSIVE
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
from vhbb_decorr.pipeline.directory.requests import BASELINE, CLASSIFIER, REGIONS, Request, keys_of
from vhbb_decorr.pipeline.directory.rundir import read_record
from vhbb_decorr.pipeline.directory.stamps import amend, is_up_to_date, read_stamp, stamped
from vhbb_decorr.pipeline.run import FLAG, Run
from vhbb_decorr.pipeline.scores import scoring
from vhbb_decorr.pipeline.tables import table_results
from vhbb_decorr.templates.regions import category_config

_BACKGROUND_KEYS = [f"fit.{key}" for key in BackgroundSettings.model_fields]


def search_cuts(run: Run, regions: int, seed: int | None = None) -> str:
    """Bring the best cuts with so many regions for each group up to date, and return their name.

    With a `seed`, they are asked for. Without one, they are there to be compared with as many categories.
    """
    name, floor = optimised_name(regions), run.config.categories.min_effective_background
    folder, variables = run.directory.cuts(name), run.config.cut_search
    base = run.baseline_regions() or run.classifier_regions()
    regions_key = (base.document, base.grouping, base.folds, base.control)
    before = read_stamp(folder) if is_up_to_date(folder, basis=run.basis) else {"seed": None}
    seed = before.get("seed", 0) if seed is None else seed
    key = digest(__version__, run.basis, seed or 0, floor, variables, *regions_key)
    names = ["cut_search", "categories.min_effective_background", "fit.overflow", "fit.control_regions"]
    names.append(REGIONS + (BASELINE if run.baseline_regions() else CLASSIFIER))
    about = {"seed": seed, "regions": regions, "request": Request.of(run, names).stored(run)}
    if not is_up_to_date(folder, (folder / "config.yml").exists, key=key):
        from vhbb_decorr.templates.cut_search import optimise_cuts

        config, values = optimise_cuts(run.events, run.signal, base, variables, regions, seed or 0, floor)
        for background in (SIMULATION, *FROM_DATA):
            run.directory.retire(run.directory.fit(analysis_name(name, background)))
        with stamped(folder, key=key, basis=run.basis, values=values, **about) as (scratch, _):
            config.save(scratch / "config.yml")
    amend(folder, **about)
    return name


def _update_searches(run: Run, counts: set[int]) -> None:
    """Optimised categories are compared with as many optimised cut regions, and with no others unasked."""
    for name in run.directory.names("cuts"):
        stamp = read_stamp(folder := run.directory.cuts(name))
        if not (request := Request.in_stamp(stamp)) or stamp["basis"] != run.basis:
            continue
        is_wanted = stamp["regions"] in counts and run.config.cut_search
        if stamp["seed"] is None and not is_wanted and not run.directory.names("scan"):
            run.directory.retire(folder)
        elif run.config.cut_search and request.differences(run):
            search_cuts(run, stamp["regions"])
    for count in sorted(counts):
        if run.config.cut_search and optimised_name(count) not in cut_analyses(run):
            search_cuts(run, count)


def cut_analyses(run: Run) -> dict[str, Any]:
    """The fit config of each cut-based analysis: those of the config, then the optimised ones."""
    sources: dict[str, Any] = dict(run.config.fit.cuts)
    for name in run.directory.names("cuts"):
        if is_up_to_date(run.directory.cuts(name), basis=run.basis):
            sources.setdefault(name, run.directory.cuts(name) / "config.yml")
    # A smooth spectrum needs no classifier, so the fit without one is what a classifier has to beat.
    is_smooth = run.config.fit.background == SMOOTH or analysis_name(
        INCLUSIVE, SMOOTH
    ) in run.directory.names("fits")
    if is_smooth and INCLUSIVE not in (*sources.values(), *run.directory.names("models")):
        sources.setdefault(INCLUSIVE, INCLUSIVE)
    return sources


def fit_all(run: Run, unblind: bool, scored: str | None = None) -> None:
    """Fit every analysis. The model `scored` has the categories that this command asks for.

    A background from data is added for the classifiers, since cuts sculpt, and for cuts only if there is none.
    A smooth one is added for all.
    """
    models, background = trained_models.current_models(run), run.config.fit.background
    yields = read_record(run.directory.cutflow)["yields"]
    simulated = any(any(groups.values()) for name, groups in yields.items() if name not in (run.signal, DATA))
    for name in models:
        if name != scored:
            _ensure_scores(run, name)
    counts = {Categories.load(run.directory.model(name)).count for name in models if simulated}
    _update_searches(run, {count for count in counts if count})
    names = [*cut_analyses(run), *models]
    estimated = names if background == SMOOTH else models or names
    added = [analysis_name(name, background) for name in estimated if background != SIMULATION]
    for analysis in run.directory.names("fits"):
        if analysis not in (*names, *added) and split_name(analysis)[0] in names:
            if _is_still_asked_for(run, analysis):
                added.append(analysis)
            else:
                run.directory.retire(run.directory.fit(analysis))
    templates = [name for name in names if name != INCLUSIVE or name in (*run.config.fit.cuts, *models)]
    for name in dict.fromkeys([*(templates if simulated or not added else ()), *added]):
        _fit_scored(run, name, unblind)


def _is_still_asked_for(run: Run, analysis: str) -> bool:
    """A fit with its background from data goes when the config that asked for it no longer does."""
    request = Request.in_stamp(read_stamp(run.directory.fit(analysis)))
    if request is None or run.command.written.fit.background == split_name(analysis)[1]:
        return True
    is_flag = request.options.get("fit.background", {}).get("given_by") == FLAG
    return is_flag or request.holds(run, "fit.background")


def fit_chosen(run: Run, names: Sequence[str], unblind: bool) -> None:
    """Fit these analyses, or all, with the config's background."""
    for name in names:
        is_bare = split_name(name)[1] == SIMULATION
        fit(run, analysis_name(name, run.config.fit.background) if is_bare else name, unblind)
    if not names:
        fit_all(run, unblind)


def fit_baselines(run: Run) -> None:
    """Fit the cut-based analyses that have no result yet, and leave the others as they were fitted."""
    for name in cut_analyses(run):
        is_for_smooth = name == INCLUSIVE and name not in run.config.fit.cuts
        if not is_for_smooth and not is_up_to_date(run.directory.fit(name), basis=run.basis):
            fit(run, name)


def _ensure_scores(run: Run, name: str) -> None:
    # The categories that `decorrelate` chose stay, whatever a later one is asked for.
    stand_alone = table_results.is_own(run.directory, name) and not run.command.sets("categories")
    if not (stand_alone and "categories.count" not in run.options and scoring.has_scores(run, name)):
        scoring.refresh(run, name)


def _parts(run: Run, analysis: str) -> tuple[str, str]:
    """Its model or cuts, and its background."""
    is_bare = analysis in cut_analyses(run) or analysis in run.directory.names("models")
    return (analysis, SIMULATION) if is_bare else split_name(analysis)


def fit(run: Run, analysis: str, unblind: bool = False) -> None:
    """Bring `fits/ANALYSIS` up to date, and its scores. Its name says which background it has."""
    if (name := _parts(run, analysis)[0]) not in (cuts := cut_analyses(run)):
        require_model(run, name, list(cuts))
        _ensure_scores(run, name)
    _fit_scored(run, analysis, unblind)


def _fit_scored(run: Run, analysis: str, unblind: bool) -> None:
    cuts, (name, background) = cut_analyses(run), _parts(run, analysis)
    run = _with_background(run, analysis, background)
    if name in cuts:
        values = read_stamp(run.directory.cuts(name)).get("values")
        about = {"kind": "cuts"} | ({"cuts": values} if values else {})
        _fit(run, name, run.regions(cuts[name]), None, about, unblind)
        return
    model, categories = Model.load(run.directory.model(name)), Categories.load(run.directory.model(name))
    run, info = run.for_model(model), model.info
    about = {key: info.get(key) for key in ("method", "lam", "seed", "steps", "schedule", "checks")}
    about |= {"kind": "classifier", "categories": categories.count}
    config = category_config(categories, run.classifier_regions())
    _fit(run, name, config, model, about, unblind)


def _with_background(run: Run, analysis: str, background: str) -> Run:
    """A fit with another background than the one asked for keeps the options that it was given."""
    if background not in (run.config.fit.background, SIMULATION):
        stamp = read_stamp(run.directory.fit(analysis))
        used = {f"fit.{key}": value for key, value in stamp.get("settings", {}).get("fit", {}).items()}
        request = Request.in_stamp(stamp) or Request.inferred(
            run, {key: used[key] for key in _BACKGROUND_KEYS if key in used}
        )
        run = request.recalled(run, _BACKGROUND_KEYS, f"The fit {analysis}")
    if run.config.fit.background == background:
        return run
    options = {name: source for name, source in run.options.items() if name != "fit.background"}
    return replace(run, config=with_options(run.config, "fit", background=background), options=options)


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
    config: FitConfig,
    model: Model | None,
    about: dict[str, Any],
    unblind: bool,
) -> None:
    settings = run.config.fit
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
    names = [
        *keys_of(run, "fit", but={*unused, "baseline", *["background"] * is_template_fit}),
        "systematics",
    ]
    names += [REGIONS + (CLASSIFIER if model else f"'{name}'")]
    request = Request.of(run, names).stored(run)
    outputs = ["workspace.json", "templates.json", *["config.yml"] * is_template_fit]
    if is_up_to_date(folder, lambda: all((folder / file).exists() for file in outputs), key=key):
        amend(folder, request=request)
        return

    written = stamped(folder, key=key, basis=basis, settings=used, request=request, version=__version__)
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
