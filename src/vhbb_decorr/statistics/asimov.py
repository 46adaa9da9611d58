"""The fast Asimov fit, for inner loops. The tests hold it to cabinetry's."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import nnls

from vhbb_decorr.foundation.errors import FitError

_MAX_STEPS = 200


def asimov_significance(signal: ArrayLike, backgrounds: ArrayLike) -> float:
    """Discovery significance on signal-plus-background Asimov data, with each background's size free.

    ``signal`` has shape (bins,) and ``backgrounds`` (processes, bins). Negative bins count as empty, and
    bins without background are left out.

    With the signal strength free the fit is perfect, so q0 is the deviance of the background-only fit.
    That problem is convex. Each Newton step is solved as non-negative least squares, which copes with
    backgrounds of equal shape and with normalisations at zero.

    >>> round(asimov_significance([0, 10], [[1e8, 10000]]), 3)
    0.1
    """
    templates = np.maximum(np.atleast_2d(np.asarray(backgrounds, dtype=float)), 0)
    expected = templates.sum(axis=0)
    observed = expected + np.maximum(np.asarray(signal, dtype=float), 0)
    if not np.isfinite(observed).all():
        raise FitError("The Asimov fit was given a histogram that is not finite. Check the event weights.")
    used, sizes = expected > 0, templates.sum(axis=1)
    if not used.any():
        return 0.0
    # Unit columns keep the steps well conditioned when the backgrounds differ in size.
    shapes = templates[sizes > 0][:, used].T / sizes[sizes > 0]
    observed, expected = observed[used], expected[used]

    root = np.sqrt(observed)
    deviance = _deviance(observed, expected)
    for _ in range(_MAX_STEPS):
        yields, _ = nnls(shapes * (root / expected)[:, None], 2 * root - expected / root, maxiter=1000)
        step = shapes @ yields - expected
        slope = 2 * step @ (1 - observed / expected)
        if -slope <= 1e-9 * deviance + 1e-14:
            break
        for halvings in range(50):
            trial = expected + step * 0.5**halvings
            if trial.min() > 0 and (lower := _deviance(observed, trial)) < deviance:
                break
        else:
            break  # The descent that is left is below rounding.
        expected, deviance = trial, lower
    else:
        raise FitError(f"The Asimov fit did not converge in {_MAX_STEPS} steps. Use wider bins.")
    return float(np.sqrt(max(deviance, 0)))


def _deviance(observed: np.ndarray, expected: np.ndarray) -> float:
    excess = observed - expected
    return 2 * float(np.sum(observed * np.log1p(excess / expected) - excess))
