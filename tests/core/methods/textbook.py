"""Methods as a third party would write them, from public names alone."""

import numpy as np

from vhbb_decorr import Method, Transform


class TextbookDdt(Method):
    """Subtract the background's linear trend, and count in percent."""

    min_flatness = None
    takes_any_range = True

    def refuses(self, variables):
        return None if len(variables) == 1 and not variables[0].levels else "it takes one continuous variable"

    def transform(self, sample):
        ((name, mass),) = sample.protected.items()
        background = ~sample.is_signal
        line = np.polyfit(mass[background], sample.score[background], 1)
        masses, scores = np.array([-1e3, 1e3]), np.array([-1e3, 1e3])
        return Transform({name: masses}, scores, 100 * (scores - np.polyval(line, masses)[:, None]))


class FlatSignal(Method):
    """Keep the signal's efficiency free of a slope."""

    lam = 5.0
    min_flatness = None
    uses_signal = True

    def penalty(self, batch, adversary):
        signal = batch.signal
        centred = signal.protected[0] - signal.mean(signal.protected[0])
        return signal.mean(signal.standard_score() * centred) ** 2
