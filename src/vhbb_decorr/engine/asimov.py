"""The Asimov significance of plain templates, for the inner loops of searches and bootstraps."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from vhbb_decorr.engine.likelihood import Likelihood, bare_workspace, modifier
from vhbb_decorr.foundation.errors import FitError


def asimov_significance(signal: ArrayLike, backgrounds: ArrayLike) -> float:
    """Discovery significance on signal-plus-background Asimov data, with each background's size free.

    ``signal`` has shape (bins,) and ``backgrounds`` (processes, bins). Negative bins count as empty, and
    bins without background are left out.

    >>> round(asimov_significance([0, 10], [[1e8, 10000]]), 3)
    0.1
    """
    templates = np.maximum(np.vstack([signal, backgrounds]), 0.0)
    if not np.isfinite(templates).all():
        raise FitError("The Asimov fit was given a histogram that is not finite. Check the event weights.")
    templates[0] *= templates[1:].any(axis=0)
    return expected_significance(_free_templates(*templates.shape).with_yields(templates))


def expected_significance(likelihood: Likelihood) -> float:
    """With the signal strength free the fit to Asimov data is perfect, so one fit without signal is enough."""
    null = likelihood.minimum(likelihood.expected(likelihood.nominal()), held={likelihood.poi: 0.0})
    return float(np.sqrt(max(null.deviance, 0)))


def ordered_names(count: int, prefix: str = "") -> Sequence[str]:
    """pyhf sorts samples and channels by name, and these names keep their order."""
    return [f"{prefix}{index:04}" for index in range(count)]


@lru_cache(maxsize=256)
def _free_templates(processes: int, bins: int) -> Likelihood:
    names = ordered_names(processes)
    samples = [{"name": n, "data": np.ones(bins), "modifiers": [modifier(n, "normfactor")]} for n in names]
    bounds = [{"name": name, "bounds": [[0, np.inf]]} for name in names]
    return Likelihood.of(bare_workspace({"all": samples}, names[0], bounds))
