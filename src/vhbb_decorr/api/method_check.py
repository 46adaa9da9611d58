"""One call that tells an author what their method breaks."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from vhbb_decorr.config.training_settings import TrainingSettings
from vhbb_decorr.foundation.errors import MethodError
from vhbb_decorr.methods.protocol import Batch, Method, Sample, ScoredSample, Variable
from vhbb_decorr.methods.recipe import Recipe, resolve
from vhbb_decorr.model.transform import Transform
from vhbb_decorr.training.data import TrainingData
from vhbb_decorr.training.device import start_tensorflow
from vhbb_decorr.training.trainer import train

_EVENTS = 400
_SIGNAL_EVENTS = 401  # the two sides of a batch need not be of one size
_MASS, _OTHER, _KIND = Variable("mass"), Variable("other"), Variable("kind", (0.0, 1.0, 2.0))
_CASES = {
    "one continuous variable": (_MASS,),
    "two continuous variables": (_MASS, _OTHER),
    "a continuous and a discrete variable": (_MASS, _KIND),
}


def check_method(method: str | type[Method], options: Mapping[str, Any] | None = None) -> None:
    """Try a method on each kind of protected variable that it does not refuse, and in a short training.

    Args:
        method: A name, a class or FILE.py:Class.
        options: Values for its `Options`.

    Raises:
        MethodError: Lists what it does wrong.
    """
    name = resolve(method).name
    given = {} if options is None else {name: dict(options)}
    recipe = resolve(method, given)
    faults = list(_static_faults(recipe))
    accepted = []
    for case, variables in _CASES.items():
        try:
            if any(part.refuses(variables) for part in recipe.parts.values()):
                continue
            accepted.append(variables)
            found = [*_penalty_faults(recipe.penalty, variables)] if recipe.penalty else []
            found += _reweighting_faults(recipe, variables) if recipe.giving("reweight") else []
            for part in recipe.giving("transform"):
                found += _transform_faults(recipe, part, variables)
        except Exception as error:
            found = [f"it raises {_cause(error)}. Mend that, or give a reason in refuses()"]
        faults += [f"with {case}, {fault}" for fault in found]
    if not accepted and not faults:
        faults.append("it refuses every kind of protected variable")
    if not faults:
        faults += _training_faults(recipe, given, accepted[0])
    if faults:
        raise MethodError(f"The method '{name}' fails its check:" + "".join(f"\n- {f}." for f in faults))


def _cause(error: BaseException) -> str:
    error = error.__cause__ or error
    return f"{type(error).__name__}: {str(error).strip()[:400]}"


def _static_faults(recipe: Recipe) -> Iterator[str]:
    for part in recipe.parts.values():
        if not type(part).__doc__:
            yield "it has no docstring, whose first line is its summary"
    for name in recipe.giving("calibrate").keys() - recipe.giving("transform").keys():
        yield f"'{name}' has calibrate() but no transform() to calibrate"
    if recipe.penalty and not min(recipe.lam_grid) <= recipe.lam <= max(recipe.lam_grid):
        yield f"its lam, {recipe.lam:g}, lies outside its lam_grid"


def _columns(variables: tuple[Variable, ...], count: int, rng: np.random.Generator) -> np.ndarray:
    return np.array([rng.choice(v.levels, count) if v.levels else rng.normal(size=count) for v in variables])


def _dependent(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A score with a bump in each variable, which neither a slope nor a parabola describes."""
    return 0.1 + 0.5 * np.exp(-4 * (values - 0.3) ** 2).mean(axis=0) + 0.3 * rng.random(values.shape[1])


def _penalty_faults(method: Method, variables: tuple[Variable, ...]) -> Iterator[str]:
    tf = start_tensorflow()
    from scipy.stats import rankdata

    first, again = (method.adversary(variables, np.random.default_rng(0)) for _ in range(2))
    if len(first) != len(again) or not all(map(np.array_equal, first, again)):
        yield "adversary() is not reproducible. Take all random numbers from its `rng`"
    arrays = [tf.constant(array, tf.float32) for array in first]
    rng = np.random.default_rng(0)
    count = _EVENTS + _SIGNAL_EVENTS * method.uses_signal
    values = _columns(variables, count, rng)
    fixed = [
        tf.constant(array, tf.float32)
        for array in (values, (rankdata(values, axis=1) - 0.5) / count, np.ones(count))
    ]

    def evaluate(score: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        watched = tf.constant(score, tf.float32)
        with tf.GradientTape() as tape:
            tape.watch([watched, arrays])
            signal = Batch(variables, *(tensor[..., _EVENTS:] for tensor in (watched, *fixed)))
            fields = [
                *(tensor[..., :_EVENTS] for tensor in (watched, *fixed)),
                signal if method.uses_signal else None,
            ]
            penalty = method.penalty(Batch(variables, *fields), arrays)
        if not (tf.is_tensor(penalty) and penalty.shape == () and penalty.dtype == tf.float32):
            raise TypeError(f"penalty() must return a float32 scalar tensor, not {penalty!r:.80}")
        slope, *ascent = tape.gradient(penalty, [watched, *arrays], unconnected_gradients="zero")
        dense = [np.ravel(tf.convert_to_tensor(gradient)) for gradient in (slope, *ascent)]
        return penalty.numpy(), dense[0], np.concatenate([np.zeros(0), *dense[1:]])

    score = _dependent(values, rng)
    penalty, slope, ascent = found = evaluate(score)
    if not all(np.isfinite(part).all() for part in found):
        yield "the penalty or its gradient is not finite on an ordinary batch"
        return
    if not slope.any():
        yield "the penalty has no gradient in the score, so the classifier cannot feel it"
    elif method.uses_signal and not slope[_EVENTS:].any():
        yield "uses_signal is set, but the penalty has no gradient in the signal's score"
    if arrays and not ascent.any():
        yield "the penalty has no gradient in the adversary's arrays, so they cannot learn"
    if evaluate(score)[0] != penalty:
        yield "the penalty differs between two calls on one batch, so a seed would not fix the result"
    if not all(np.isfinite(part).all() for part in evaluate(np.full(count, 0.5))):
        yield "the penalty or its gradient is not finite for a constant score. Guard divisions and roots"
    # An untrained adversary knows nothing, so this holds only without one.
    if not arrays and not penalty > evaluate(rng.permutation(score))[0]:
        yield "the penalty is no larger for a dependent score than for an independent one. Check its sign"


def _sample(variables: tuple[Variable, ...], seed: int = 0) -> ScoredSample:
    rng = np.random.default_rng(seed)
    values = _columns(variables, 10 * _EVENTS, rng)
    protected = {variable.name: row for variable, row in zip(variables, values, strict=True)}
    score = _dependent(values, rng)
    weight = rng.choice([-1.0, 1.0, 2.0], len(score), p=[0.05, 0.5, 0.45])
    return ScoredSample(variables, score, protected, weight, rng.random(len(score)) < 0.3)


def _reweighting_faults(recipe: Recipe, variables: tuple[Variable, ...]) -> Iterator[str]:
    scored = _sample(variables)

    def reweight(unit: float) -> np.ndarray:
        return recipe.reweight(Sample(variables, scored.protected, unit * scored.weight, scored.is_signal))

    def shares(weight: np.ndarray) -> np.ndarray:
        return weight / np.where(scored.is_signal, weight @ scored.is_signal, weight @ ~scored.is_signal)

    first = reweight(1)
    if not np.array_equal(first, reweight(1)):
        yield "reweight() differs between two calls on one sample"
    elif not np.allclose(shares(first), shares(reweight(2**-10)), 1e-3, 1e-9):
        yield "reweight() depends on the unit of the weights, so a luminosity would change the training"
    if np.allclose(shares(first), shares(scored.weight), 1e-9, 0):
        yield "reweight() changes nothing but the totals of signal and background, which training balances anyway"
    if (first[scored.weight < 0] > 0).all():
        yield "reweight() makes negative weights positive. Return sample.weight times your factors, not the factors"


def _transform_faults(recipe: Recipe, name: str, variables: tuple[Variable, ...]) -> Iterator[str]:
    sample = _sample(variables)
    score, protected = sample.score, sample.protected
    first, again = (recipe.fit_transform(name, sample) for _ in range(2))
    if not np.array_equal(first.apply(score, protected), again.apply(score, protected)):
        yield "transform() differs between two calls on one sample"
    if any(np.any(np.diff(step.table) < -1e-9) for step in first.steps):
        yield "the transform falls where the score rises, so it reorders events of equal mass"
    if not np.ptp(first.apply(score, protected)):
        yield "the transform gives all events the same score"
    if name in recipe.giving("calibrate"):
        calibrated = recipe.parts[name].calibrate(first, sample, _sample(variables, 1))
        if not isinstance(calibrated, Transform):
            yield f"calibrate() must return a Transform, not {type(calibrated).__name__}"


def _training_faults(
    recipe: Recipe, options: dict[str, dict[str, Any]], variables: tuple[Variable, ...]
) -> Iterator[str]:
    rng = np.random.default_rng(0)
    labels = np.arange(10 * _EVENTS) % 2
    names = [variable.name for variable in variables]
    columns = dict(zip(names, _columns(variables, len(labels), rng), strict=True))
    columns["input"] = rng.normal(labels) + columns["mass"]
    discrete = [variable.name for variable in variables if variable.levels]
    data = TrainingData.from_columns(
        columns, inputs=["input"], protect=names, labels=labels, discrete=discrete
    )
    settings = TrainingSettings(method=recipe.method, options=options, steps=20, hidden=(8,), split="third")
    try:
        train(data, settings)
    except MethodError as error:
        yield f"a short training under XLA ends in {_cause(error)}"
