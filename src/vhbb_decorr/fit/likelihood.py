"""A pyhf model's likelihood again, with derivatives, which pyhf's numpy backend lacks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

_PER_BIN = ("staterror", "shapefactor")
_POWERS = np.arange(1, 7)
# The value, slope and curvature of α¹ … α⁶, each at α = +1 and at α = −1.
_ENDS = np.array(
    [
        factor * side ** (_POWERS - order)
        for order, factor in enumerate([np.ones(6), _POWERS, _POWERS * (_POWERS - 1)])
        for side in (1.0, -1.0)
    ]
)


@dataclass(frozen=True)
class Likelihood:
    """With the modifiers normfactor, normsys (code4), histosys (code4p), staterror and shapefactor.

    Axes are G for the parameters that are not per bin, K for those of them that change shapes, S for
    samples, C for channels and B for bins. `data` is pyhf's: the bins, then the auxiliary values.
    """

    nominal: np.ndarray  # (S, B)
    channel: np.ndarray  # (B,)
    shared: np.ndarray  # (G,) positions among all parameters
    scales: np.ndarray  # (G, S, C) whether it is a normfactor there
    log_change: np.ndarray  # (2, G, S, C) of a normsys, up and down
    polynomial: np.ndarray  # (6, G, S, C) of a normsys for |α| < 1
    shaping: np.ndarray  # (K,) positions in G
    shape_change: np.ndarray  # (2, K, S, B) the odd and the even part of a histosys
    per_bin: np.ndarray  # (2, S, B) the position of the staterror and of the shapefactor, or -1
    constrained: np.ndarray  # positions, in the order of the auxiliary values
    widths: np.ndarray

    @classmethod
    def of(cls, pdf: Any) -> "Likelihood":
        """The likelihood of a `pyhf.Model`."""
        config, kinds = pdf.config, pdf.config.modifiers
        names = [name for name in config.par_order if not any((name, k) in kinds for k in _PER_BIN)]
        shapes = [name for name in names if (name, "histosys") in kinds]
        position = {name: np.arange(config.npars)[config.par_slice(name)] for name in config.par_order}
        size = (len(names), len(config.samples), len(config.channels))
        nominal = np.zeros((len(config.samples), config.nmaindata))
        scales, change = np.zeros(size, bool), np.ones((2, *size))
        shape_change = np.zeros((2, len(shapes), *nominal.shape))
        per_bin = np.full((2, *nominal.shape), -1)

        for channel in pdf.spec["channels"]:
            c, bins = config.channels.index(channel["name"]), config.channel_slices[channel["name"]]
            for sample in channel["samples"]:
                s = config.samples.index(sample["name"])
                nominal[s, bins] = sample["data"]
                for modifier in sample["modifiers"]:
                    name, data = modifier["name"], modifier["data"]
                    match modifier["type"]:
                        case "normfactor":
                            scales[names.index(name), s, c] = True
                        case "normsys":
                            change[:, names.index(name), s, c] = data["hi"], data["lo"]
                        case "histosys":
                            up, down = np.array([data["hi_data"], data["lo_data"]]) - nominal[s, bins]
                            shape_change[:, shapes.index(name), s, bins] = (up - down) / 2, (up + down) / 2
                        case "staterror" | "shapefactor" as kind:
                            per_bin[_PER_BIN.index(kind), s, bins] = position[name]
                        case other:
                            raise NotImplementedError(f"we make no {other} modifier")

        (up, down), log = change, np.log(change)
        ends = [up - 1, down - 1, up * log[0], -down * log[1], up * log[0] ** 2, down * log[1] ** 2]
        return cls(
            nominal=nominal,
            channel=np.repeat(np.arange(size[2]), [config.channel_nbins[c] for c in config.channels]),
            shared=np.array([position[name][0] for name in names], np.intp),
            scales=scales,
            log_change=log,
            polynomial=np.tensordot(np.linalg.inv(_ENDS), ends, axes=1),
            shaping=np.array([names.index(name) for name in shapes], np.intp),
            shape_change=shape_change,
            per_bin=per_bin,
            constrained=np.array([p for name in config.auxdata_order for p in position[name]], np.intp),
            widths=np.array([w for name in config.auxdata_order for w in config.param_set(name).width()]),
        )

    def expected(self, parameters: np.ndarray) -> np.ndarray:
        """The rate in each bin."""
        factors, _ = self._factors(parameters)
        templates, _ = self._templates(parameters)
        gammas = self._gammas(parameters).prod(axis=0)
        return (factors.prod(axis=0)[:, self.channel] * templates * gammas).sum(axis=0)

    def deviance(self, parameters: np.ndarray, data: np.ndarray) -> float:
        """−2 ln L above that of a perfect fit; infinite where an observed bin has no positive rate."""
        observed, pulls = self._split(parameters, data)
        rate, seen = self.expected(parameters), observed > 0
        if not (np.isfinite(rate).all() and (rate[seen] > 0).all()):
            return np.inf
        poisson = np.sum(rate - observed) + observed[seen] @ np.log(observed[seen] / rate[seen])
        return float(2 * poisson + pulls @ pulls)

    def saturated(self, data: np.ndarray) -> float:
        """−2 ln L of a perfect fit: what pyhf's value has on top of the deviance."""
        observed = data[: len(self.channel)]
        poisson = xlogy(observed, observed) - observed - gammaln(observed + 1)
        return float(-2 * poisson.sum() + np.log(2 * np.pi * self.widths**2).sum())

    def derivatives(
        self, parameters: np.ndarray, data: np.ndarray, exact: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The deviance's gradient and curvature: Gauss–Newton's, never negative, or the exact one."""
        observed, pulls = self._split(parameters, data)
        rate, jacobian = self.expected(parameters), self._jacobian(parameters)
        safe = np.maximum(rate, 1e-30)
        residual = 1 - observed / safe
        weight = observed / safe**2
        if not exact:
            weight = np.where(observed > 0, weight, 1 / np.maximum(rate, 1))
        gradient, curvature = jacobian @ residual, (jacobian * weight) @ jacobian.T
        if exact:
            # No sample has two per-bin parameters in a bin, so varying the others gives every term.
            second = np.zeros_like(curvature)
            for index in self.shared:
                moved = parameters.copy()
                moved[index] += 1e-7 * max(abs(moved[index]), 1)
                change = (self._jacobian(moved) - jacobian) @ residual
                second[index] = second[:, index] = change / (moved[index] - parameters[index])
            curvature += second
        gradient[self.constrained] += pulls / self.widths
        curvature[self.constrained, self.constrained] += 1 / self.widths**2
        return 2 * gradient, 2 * curvature

    def _split(self, parameters: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        bins = len(self.channel)
        return data[:bins], (parameters[self.constrained] - data[bins:]) / self.widths

    def _gammas(self, parameters: np.ndarray) -> np.ndarray:
        return np.where(self.per_bin >= 0, parameters[self.per_bin], 1)

    def _factors(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each shared parameter's factor on each sample in each channel, and its derivative."""
        value = parameters[self.shared]
        powers = value ** np.arange(7)[:, None]
        inner = 1 + np.einsum("ig,igsc->gsc", powers[1:], self.polynomial)
        inner_slope = np.einsum("ig,igsc->gsc", powers[:-1] * _POWERS[:, None], self.polynomial)
        value = value[:, None, None]
        rate = np.where(value > 0, self.log_change[0], -self.log_change[1])
        outer, inside = np.exp(np.minimum(value * rate, 100)), np.abs(value) < 1
        factor = np.where(self.scales, value, np.where(inside, inner, outer))
        return factor, np.where(self.scales, 1, np.where(inside, inner_slope, rate * outer))

    def _templates(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The samples' shapes, and the slope of the even part of each shape parameter's shift."""
        alpha = parameters[self.shared[self.shaping]]
        square, inside = alpha**2, np.abs(alpha) < 1
        even = np.where(inside, square * (15 + square * (3 * square - 10)) / 8, np.abs(alpha))
        even_slope = np.where(inside, alpha * (30 + square * (18 * square - 40)) / 8, np.sign(alpha))
        return self.nominal + np.einsum("ik,iksb->sb", [alpha, even], self.shape_change), even_slope

    def _jacobian(self, parameters: np.ndarray) -> np.ndarray:
        """(parameters, bins) of the rates."""
        (factors, slopes), (templates, even_slope) = self._factors(parameters), self._templates(parameters)
        each = self._gammas(parameters)
        gammas = each.prod(axis=0)
        # The product of all other factors, without dividing: one of them may be zero.
        ones = np.ones_like(factors[:1])
        before = np.cumprod(np.concatenate([ones, factors[:-1]]), axis=0)
        after = np.cumprod(np.concatenate([ones, factors[:0:-1]]), axis=0)[::-1]
        total = factors.prod(axis=0)[:, self.channel]

        jacobian = np.zeros((len(parameters), len(self.channel)))
        scaling = (before * after * slopes)[:, :, self.channel]
        jacobian[self.shared] = np.einsum("gsb,sb->gb", scaling, templates * gammas)
        odd, even = np.einsum("iksb,sb->ikb", self.shape_change, total * gammas)
        jacobian[self.shared[self.shaping]] += odd + even * even_slope[:, None]
        for position, other in zip(self.per_bin, each[::-1], strict=True):
            samples, bins = np.nonzero(position >= 0)
            np.add.at(jacobian, (position[samples, bins], bins), (total * templates * other)[samples, bins])
        return jacobian
