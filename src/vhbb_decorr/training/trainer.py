"""From labelled events to models."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.foundation.documents import plain
from vhbb_decorr.foundation.errors import ConfigError
from vhbb_decorr.foundation.progress import progress
from vhbb_decorr.foundation.settings import validate
from vhbb_decorr.methods.protocol import Method
from vhbb_decorr.methods.recipe import Recipe, resolve
from vhbb_decorr.model.identity import Split
from vhbb_decorr.model.model import Model
from vhbb_decorr.model.row_identity import EVENT_NUMBERS
from vhbb_decorr.training.batch_table import build_table, feature_count
from vhbb_decorr.training.data import TrainingData
from vhbb_decorr.training.device import choose_device, distributions, usable_threads
from vhbb_decorr.training.event_split import split_events
from vhbb_decorr.training.mass_gaps import bridged
from vhbb_decorr.training.nuisance import dependence_warnings, efficiencies
from vhbb_decorr.training.schedule import SCHEDULES, Schedule, schedule_for
from vhbb_decorr.training.tuning import attempts, with_working_point

if TYPE_CHECKING:
    from vhbb_decorr.training.loop.network_job import Task
    from vhbb_decorr.training.loop.runner import Result
    from vhbb_decorr.training.loop.step import Step

_GPU_STACK = 64


def train(
    data: TrainingData, settings: TrainingSettings | None = None, *, method: type[Method] | None = None
) -> Model:
    """Train a network for each group and fold. Look at `info["warnings"]` of the result.

    Args:
        data: The events. Its columns count, whatever `settings` names.
        settings: None is the defaults.
        method: A class that takes the place of `settings.method`.
    """
    settings = settings or TrainingSettings()
    (result,) = train_many(data, settings, [(settings.lam, settings.seed)], method=method)
    if isinstance(result, Exception):
        raise result
    return result


def train_many(
    data: TrainingData,
    settings: TrainingSettings,
    points: Sequence[tuple[float | None, int]],
    *,
    method: type[Method] | None = None,
    stack: int | None = None,
) -> list[Model | Exception]:
    """A model for each (λ, seed), or the error that its training met. Faulty settings raise.

    The loop is compiled once in a process. `stack` networks are trained as one: by default many on a
    GPU, and one on a CPU, where stacking is slower. Stacking changes a result by rounding alone.
    """
    settings = attempts(data, settings, resolve(method or settings.method, settings.options))[0]
    settings = with_working_point(settings, resolve(method or settings.method, settings.options))
    recipe, data = resolve(method or settings.method, settings.options), bridged(data)
    chosen = [
        validate(TrainingSettings, settings.model_dump() | _point(lam, seed, settings), "training")
        for lam, seed in points
    ]
    split = Split.of(settings.split or SCHEDULES[settings.schedule].split, settings.folds)
    _require(data, settings, recipe, split)
    parts = split_events(data, split, recipe, bool(settings.paired))
    schedules = [schedule_for(settings, recipe, data.group_values[part.group]) for part in parts]
    device = choose_device(settings.device)
    if settings.gaussians:
        distributions()  # before there are threads, since it filters warnings

    from vhbb_decorr.training.loop.network_job import Task
    from vhbb_decorr.training.loop.runner import Runner

    steps = [_step(data, settings, recipe, schedule) for schedule in schedules]
    table = build_table(
        data, parts, steps[0].processes, steps[0].signed, bool(recipe.giving("transform") or recipe.penalty)
    )
    tasks = [
        Task(data, settings, recipe, *share)
        for share in zip(parts, table.spans, schedules, steps, strict=True)
    ]
    on_gpu = "GPU" in device
    threads = 1 if on_gpu else usable_threads(settings.threads)
    runner = Runner(table, device, threads, stack or (_GPU_STACK if on_gpu else 1))
    del table  # the device has its copy

    orders = [(task, _lam(point, recipe), point.seed) for point in chosen for task in tasks]
    with (
        progress(f"Training {recipe.name}", sum(task.schedule.steps for task, _, _ in orders)) as advance,
        threadpool_limits(1, user_api="blas"),  # its waiting threads would take the other networks' cores
    ):
        results = runner.run(orders, advance)
    placed = runner.table.rows.device
    return [
        _assemble(tasks, results[index * len(tasks) :][: len(tasks)], point, split, placed)
        for index, point in enumerate(chosen)
    ]


def _point(lam: float | None, seed: int, settings: TrainingSettings) -> dict[str, Any]:
    return {"lam": settings.lam if lam is None else float(lam), "seed": plain(seed)}


def _lam(settings: TrainingSettings, recipe: Recipe) -> float:
    return recipe.lam if settings.lam is None else settings.lam


def _require(data: TrainingData, settings: TrainingSettings, recipe: Recipe, split: Split) -> None:
    recipe.require(data.variables)
    needs_penalty = [key for key in ("lam", "target_flatness", "per_process") if getattr(settings, key)]
    if needs_penalty and not recipe.penalty:
        raise ConfigError(
            f"training.{needs_penalty[0]} needs a penalty, and the method '{recipe.name}' has none. "
            "Leave it out, or choose a method such as 'mind'."
        )
    if settings.paired and not (recipe.calibrates and split.kind != "third"):
        raise ConfigError(
            "training.paired needs the split 'folds' or 'none' and a transform that can be calibrated, such as "
            "'quantile'."
        )
    if settings.paired and split.kind == "folds" and (split.folds % 2 or split.folds < 4):
        raise ConfigError(f"training.paired needs an even number of folds from 4 up, and not {split.folds}.")
    if settings.trees and recipe.penalty and not recipe.giving("transform"):
        raise ConfigError(
            f"No penalty acts on trees, so they would sculpt. Use '{recipe.name}+quantile', or leave out "
            "training.trees."
        )
    if absent := set(settings.nuisance) - {label.name for label in data.nuisances}:
        raise ConfigError(
            f"training.nuisance names '{min(absent)}', and the events do not have it as one. Give it to "
            "TrainingData.from_columns as `nuisance`."
        )
    if settings.trees and data.nuisances:
        raise ConfigError(
            "No penalty acts on trees, so they would depend on the nuisance. Leave out training.trees."
        )
    if settings.per_process and not data.process_names:
        raise ConfigError("training.per_process needs each event's process, and these events have none.")
    if settings.monitor_interval and not (data.variables and split.held_out_fraction):
        raise ConfigError("training.monitor_interval needs a protected variable and held-out events.")


def _step(data: TrainingData, settings: TrainingSettings, recipe: Recipe, schedule: Schedule) -> "Step":
    from vhbb_decorr.training.loop.step import Step

    penalty = recipe.penalty
    several = settings.per_process and len(data.process_names) > 1
    return Step(
        inputs=feature_count(data),
        variables=data.variables,
        hidden=settings.hidden,
        gaussians=settings.gaussians,
        batch_size=schedule.batch_size,
        processes=len(data.process_names) if several else 0,
        has_nuisances=bool(data.nuisances),
        signed=settings.negative_weights == "signed",
        momentum=schedule.momentum,
        shared_pass=schedule.shared_pass,
        revive=schedule.revive,
        separate_updates=schedule.adversary_steps - schedule.shared_pass,
        method=penalty,
        method_identity=(type(penalty), penalty.options.model_dump_json()) if penalty else None,
    )


def _assemble(
    tasks: "Sequence[Task]",
    results: "Sequence[Result]",
    settings: TrainingSettings,
    split: Split,
    device: str,
) -> Model | Exception:
    trained, owners = [], []
    for result, task in zip(results, tasks, strict=True):
        if isinstance(result, Exception):
            return result
        trained += result
        owners += [task] * len(result)
    data, recipe = tasks[0].data, tasks[0].recipe
    networks = {
        value: tuple(t.network for t, task in zip(trained, owners, strict=True) if task.part.group == group)
        for group, value in enumerate(data.group_values)
    }
    info: dict[str, Any] = model_info(data, settings, recipe) | {
        "steps": max(task.schedule.steps for task in tasks),
        "schedule": settings.schedule,
        "device": device,
        "history": [
            result.history | {"schedule": asdict(task.schedule) | {"split": split.kind}}
            for result, task in zip(trained, owners, strict=True)
        ],
        "checks": [result.check for result in trained],
    }
    info["warnings"] += [warning for result in trained for warning in result.warnings]
    for name in (label.name for label in data.nuisances):
        found = efficiencies([result.check["nuisance"][name] for result in trained])
        info.setdefault("nuisance", {})[name] = found
        info["warnings"] += dependence_warnings(name, found) if settings.nuisance_lam else []
    return Model(data.inputs, data.protected_names, data.group, split, networks, plain(info))


def model_info(data: TrainingData, settings: TrainingSettings, recipe: Recipe) -> dict[str, Any]:
    """A model's `info` before any network is trained."""
    info: dict[str, Any] = {
        "method": recipe.name,
        "lam": None if settings.target_flatness else _lam(settings, recipe),
        "seed": settings.seed,
        "steps": 0,
        "settings": settings.model_dump(mode="json"),
        "options": {name: part.options.model_dump(mode="json") for name, part in recipe.parts.items()},
        "history": [],
        "warnings": [*data.remarks, *data.gap_notes(), *data.missing_notes()],
    }
    info["settings"]["nuisance"] = [label.name for label in data.nuisances]
    if info["settings"]["protect"]:
        info["settings"]["protect"] = data.protected_names
    if data.mass_gaps:
        info["mass_gaps"] = [gap._asdict() for gap in data.mass_gaps]
    if data.identity is None:
        return info | {"own_keys": True}  # so that scoring by event numbers can warn
    return info if data.identity == EVENT_NUMBERS else info | data.identity.stored()
