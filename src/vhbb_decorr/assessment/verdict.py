"""The one verdict on a score's flatness: from all its categories, and a bound on the bias of a fit."""

from collections.abc import Mapping

import numpy as np

from vhbb_decorr.config.fit_settings import FitSettings
from vhbb_decorr.fit.backgrounds.closure import Closure
from vhbb_decorr.statistics.results import Bias, Result, Verdict
from vhbb_decorr.statistics.sculpting import Sculpting, is_sculpted

# An independent score shows a sign of distortion about twice in 100, however many categories it has.
_CHANCE, _LEAST_CHANCE = 0.02, 0.001
_SIGMAS = 3
_TOO_FEW = 25


def sculpting_result(regions: Mapping[str, Sculpting]) -> Result:
    return Result(
        inverse_jsd={name: found.flatness.inverse_jsd for name, found in regions.items()},
        inverse_jsd_error={name: found.flatness.error for name, found in regions.items()},
        inverse_jsd_floor={name: found.flatness.noise_floor for name, found in regions.items()},
        spurious_signal={name: Bias(**vars(found.spurious)) for name, found in regions.items()},
        effective_background={name: found.effective_background for name, found in regions.items()},
    )


def verdict(
    categories: Mapping[str, Sculpting],
    closure: Closure,
    settings: FitSettings,
    shape: str = "the mass shape",
    signal_share: float | None = None,
    gap: tuple[float, float] | None = None,
) -> Verdict | None:
    """The `level`, the `bound` on the bias in statistical errors, and a `text` that says what they mean.

    Where weights are not yields, no bias can be bounded. Then `signal_share` is the signal over the
    background in the top category, and the text says what the sample could hide. The sample has no
    events in the `gap`, so it may show a distortion but never flatness.
    """
    if not categories:
        return None
    chance = max(_CHANCE / len(categories), _LEAST_CHANCE)
    tested = {name: own for name, own in categories.items() if own.effective_background >= _TOO_FEW}
    distorted = {name: own for name, own in tested.items() if own.test.p_value < chance}
    scarce = {
        name: own
        for name, own in categories.items()
        if name not in tested or own.test.noise_floor < settings.sculpted_below
    }
    bound = closure.bound if signal_share is None else np.nan
    size = _bias(closure) if signal_share is None else _bump(closure, signal_share)

    if any(is_sculpted(own.test, settings.sculpted_below, chance) for own in distorted.values()):
        level, text = "sculpted", f"The background is SCULPTED: the selection changes {shape} strongly{size}."
    elif distorted or abs(closure.value) > _SIGMAS * closure.error + 1e-6:
        slightly = "" if abs(closure.value) > 2 * closure.fit_error and signal_share is None else " slightly"
        level, text = "residual", f"The selection distorts {shape}{slightly}{size}."
    elif gap:
        level, text = "unknown", f"The sidebands show no distortion of {shape}."
    elif scarce or not (signal_share is not None or bound <= settings.bias_tolerance):
        level, text = (
            "unknown",
            f"This sample shows no distortion of {shape}, but it cannot rule one out{size}.",
        )
    else:
        level, text = "flat", f"The selection keeps {shape} in every category{size}."

    if gap:
        text += (
            f" This check could not look under the peak: it has no events from {gap[0]:.4g} to {gap[1]:.4g}."
        )
    elif np.isfinite(bound):
        text += (
            f" That bounds the bias at {bound:.2f} times the statistical error on μ, where "
            f"{settings.bias_tolerance:g} is tolerated."
        )
    elif signal_share is not None and level in ("flat", "unknown"):
        text += _could_hide(categories, closure, signal_share)
    if distorted:
        name, own = min(distorted.items(), key=lambda item: item[1].test.inverse_jsd)
        text += (
            f" The distortion is largest in {name}: 1/JSD is {own.flatness.inverse_jsd:.0f}, where an "
            f"independent score would give about {own.flatness.noise_floor:.0f}."
        )
    elif scarce:
        name, own = min(scarce.items(), key=lambda item: item[1].effective_background)
        text += f" There are only {own.effective_background:.0f} effective background events in {name}."
    return Verdict(level=level, text=text, bound=bound)


def _bias(closure: Closure) -> str:
    if not np.isfinite(closure.bound):
        return ""
    return f": it would bias μ by {closure.value:z.2f} ± {closure.error:.2f} in a fit that relies on flatness"


def _bump(closure: Closure, signal_share: float) -> str:
    value, error = closure.value * signal_share, closure.error * signal_share
    if not abs(value) > _SIGMAS * error:
        return ""
    return f": it fakes a signal of {value:.1%} ± {error:.1%} of the background after the cut"


def _could_hide(categories: Mapping[str, Sculpting], closure: Closure, signal_share: float) -> str:
    fewest = min(own.effective_background for own in categories.values())
    hidden = (abs(closure.value) + 2 * closure.error) * signal_share
    if hidden < 1:
        what = f"a signal-shaped bump of {hidden:.1%} of the background after the cut"
    else:
        what = f"a change of {min(2 * np.sqrt(10 / max(fewest, 1)), 1):.0%} in a tenth of that background"
    return (
        f" A sample of this size could hide {what}. With weights that are yields, the bias on μ is bounded."
    )
