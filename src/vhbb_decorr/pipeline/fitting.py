"""Fits and the search for cuts, on a run directory."""

from typing import Any

from vhbb_decorr.config.cut_search_settings import optimised_name
from vhbb_decorr.config.fit_config import FitConfig
from vhbb_decorr.foundation.atomic import atomic_directory
from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.progress import progress
from vhbb_decorr.foundation.settings import suggest
from vhbb_decorr.foundation.version import __version__
from vhbb_decorr.model.categories import Categories
from vhbb_decorr.model.classifier import Classifier
from vhbb_decorr.pipeline import scoring, trained_models
from vhbb_decorr.pipeline.run import Run
from vhbb_decorr.pipeline.rundir import STAMP, read_record, write_record
from vhbb_decorr.templates.regions import category_config


def cuts_basis(run: Run) -> str:
    """What a result that needs no model follows from."""
    return digest(run.selection_key, run.signal)


def search_cuts(run: Run, regions: int, seed: int = 0) -> str:
    """Bring the best cuts with so many regions for each group up to date, and return their name."""
    name, floor = optimised_name(regions), run.config.categories.min_effective_background
    folder, variables = run.directory.cuts(name), run.config.cut_search
    base = run.baseline_regions() or run.classifier_regions()
    key = digest(__version__, cuts_basis(run), seed, floor, base.document, variables, base.grouping)
    if read_record(folder / STAMP).get("key") != key:
        from vhbb_decorr.templates.cut_search import optimise_cuts

        table = run.events.nominal
        config, values = optimise_cuts(table, run.signal, base, variables, regions, seed, floor)
        with atomic_directory(folder) as scratch:
            config.save(scratch / "config.yml")
            write_record(scratch / STAMP, key=key, basis=cuts_basis(run), values=values)
    return name


def cut_analyses(run: Run) -> dict[str, Any]:
    """The fit config of each cut-based analysis: those of the config, then the optimised ones."""
    sources: dict[str, Any] = dict(run.config.fit.cuts)
    for name in run.directory.names("cuts"):
        if read_record(run.directory.cuts(name) / STAMP).get("basis") == cuts_basis(run):
            sources.setdefault(name, run.directory.cuts(name) / "config.yml")
    return sources


def fit_all(run: Run, unblind: bool) -> None:
    """Fit every analysis. Optimised categories are compared with as many optimised cut regions."""
    models = trained_models.current_models(run)
    for name in models:
        _ensure_scores(run, name)
        count = Categories.load(run.directory.model(name)).count
        if count and run.config.cut_search and optimised_name(count) not in cut_analyses(run):
            search_cuts(run, count)
    for name in [*cut_analyses(run), *models]:
        fit(run, name, unblind)


def fit_baselines(run: Run) -> None:
    """Fit the cut-based analyses that have no result yet, and leave the others as they were fitted."""
    for name in cut_analyses(run):
        if read_record(run.directory.fit(name) / STAMP).get("basis") != cuts_basis(run):
            fit(run, name)


def _ensure_scores(run: Run, name: str) -> None:
    if scoring.stored_stamp(run, name).get("basis", "") != scoring.basis(run, name):
        scoring.score(run, name, run.config.categories, keep_count=True)


def fit(run: Run, name: str, unblind: bool = False) -> None:
    """Bring `fits/NAME` up to date."""
    cuts = cut_analyses(run)
    if name in cuts:
        values = read_record(run.directory.cuts(name) / STAMP).get("values")
        about = {"kind": "cuts"} | ({"cuts": values} if values else {})
        _fit(run, name, run.regions(cuts[name]), None, about, unblind)
        return
    require_model(run, name, list(cuts))
    _ensure_scores(run, name)
    classifier = Classifier.load(run.directory.model(name))
    run, info = run.for_model(classifier.model), classifier.model.info
    about = {key: info[key] for key in ("method", "lam", "seed", "steps", "schedule", "checks")}
    about |= {"kind": "classifier", "categories": classifier.categories.count}
    config = category_config(classifier.categories, run.classifier_regions())
    _fit(run, name, config, classifier, about, unblind)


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
    classifier: Classifier | None,
    about: dict[str, Any],
    unblind: bool,
) -> None:
    folder, settings, systematics = run.directory.fit(name), run.config.fit, run.systematics
    basis = scoring.basis(run, name) if classifier else cuts_basis(run)
    used = {
        "fit": settings.model_dump(mode="json", exclude={"cuts", "classifier"}),
        "systematics": [item.model_dump(mode="json") for item in systematics],
        "unblind": unblind,
    }
    key = digest(__version__, basis, config.document, config.grouping.column, config.mass, used)
    outputs = ("config.yml", "workspace.json", "templates.json")
    if read_record(folder / STAMP).get("key") == key and all((folder / file).exists() for file in outputs):
        return

    with progress(f"Fitting {name}"), atomic_directory(folder) as scratch:
        from vhbb_decorr.pipeline.analysing import analyse

        entry = analyse(
            run.events.map(classifier.apply) if classifier else run.events,
            config,
            scratch,
            signal=run.signal,
            systematics=systematics,
            settings=settings,
            unblind=unblind,
            expect_flat=bool(classifier and _decorrelates(classifier)),
        )
        if classifier:
            entry["warnings"] = classifier.model.info["warnings"] + entry["warnings"]
        write_record(scratch / STAMP, key=key, basis=basis, settings=used, entry=about | entry)


def _decorrelates(classifier: Classifier) -> bool:
    """Whether the training tried to. With λ = 0 and no transform, sculpting is what was asked for."""
    networks = [network for group in classifier.model.networks.values() for network in group]
    return classifier.model.info["lam"] != 0 or any(network.transforms for network in networks)
