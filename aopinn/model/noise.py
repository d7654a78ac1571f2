"""The noise of an output. Each kind is one class, from which every other package learns of it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
import scipy

from aopinn.arrays import Array

# A mean is kept this far above zero, in counts or as a share of the smallest value.
_LEAST_MEAN = 1e-9
# NumPy draws no larger count.
LARGEST_COUNT = 1e15

Support = Literal["real", "positive", "counts"]


@dataclass(frozen=True, eq=False)
class Misfit:
    """The negative log-likelihood, with its gradient and Fisher information in each mean."""

    cost: float
    gradient: Array
    information: Array
    scale: float | None


@dataclass(frozen=True)
class NoiseModel(ABC):
    """A scale that is not given takes its best value for the means at hand."""

    sigma: float | None = None

    # The values that it accepts.
    support: ClassVar[Support]
    # What its scale is called, and the option of `simulate` that gives it.
    scale_name: ClassVar[str | None] = None
    scale_option: ClassVar[Literal["sigma", "dispersion"] | None] = None
    # What to do if the data scatter more widely than it allows.
    wider: ClassVar[str] = "Leave out sigma"

    @property
    def estimates_scale(self) -> bool:
        return self.scale_name is not None and self.sigma is None

    @abstractmethod
    def misfit(self, observed: Array, means: Array, least: float = 0.0) -> Misfit:
        """An estimated noise is no smaller than the share `least` of the output."""

    @abstractmethod
    def residuals(self, observed: Array, means: Array, scale: float | None) -> Array:
        """About standard normal, if the model is right."""

    @abstractmethod
    def draw(self, means: Array, scale: float | None, random: np.random.Generator) -> Array:
        """Measurements around `means`."""

    @abstractmethod
    def linear_range(self, values: Array, one_count: float) -> float:
        """Errors are about even below this value, and about proportional above it."""

    def for_smoothing(self, values: Array, one_count: float) -> tuple[Array, Array]:
        """Values of which a log can be taken if the support asks for it, and their precisions."""
        return values, np.ones_like(values)

    def widened(self, scale: float, factor: float) -> float:
        """The scale of a noise that is `factor` times as wide."""
        return scale * factor


class Normal(NoiseModel):
    support: ClassVar[Support] = "real"
    scale_name, scale_option = "sigma", "sigma"

    def _errors(self, observed: Array, means: Array) -> tuple[Array, Array | float]:
        """On the scale where they are normal, with their derivatives in the means."""
        return means - observed, 1.0

    def _unit(self, observed: Array) -> float:
        return float(np.abs(observed).max()) or 1.0

    def _log_jacobian(self, observed: Array) -> float:
        return 0.0

    def misfit(self, observed: Array, means: Array, least: float = 0.0) -> Misfit:
        errors, derivatives = self._errors(observed, means)
        squares, count = float(errors @ errors), len(errors)
        variance = max(squares / count, (least * self._unit(observed)) ** 2)
        variance = variance if self.sigma is None else self.sigma**2
        cost = (count * math.log(2 * math.pi * variance) + squares / variance) / 2
        weights = derivatives / variance + np.zeros(count)
        cost += self._log_jacobian(observed)
        return Misfit(cost, errors * weights, derivatives * weights, math.sqrt(variance))

    def residuals(self, observed: Array, means: Array, scale: float | None) -> Array:
        return -self._errors(observed, means)[0] / (scale or 1.0)

    def draw(self, means: Array, scale: float | None, random: np.random.Generator) -> Array:
        return means + random.normal(0.0, scale or 0.0, means.shape)

    def linear_range(self, values: Array, one_count: float) -> float:
        # Far above every value.
        return 100 * self._unit(values)


class LogNormal(Normal):
    support, scale_name = "positive", "sigma of the log"

    def _errors(self, observed: Array, means: Array) -> tuple[Array, Array | float]:
        means = np.maximum(means, 0.0) + _LEAST_MEAN * observed.min()
        return np.log(means / observed), 1 / means

    def _unit(self, observed: Array) -> float:
        return 1.0

    def _log_jacobian(self, observed: Array) -> float:
        return float(np.log(observed).sum())

    def draw(self, means: Array, scale: float | None, random: np.random.Generator) -> Array:
        return means * np.exp(random.normal(0.0, scale or 0.0, means.shape))

    def linear_range(self, values: Array, one_count: float) -> float:
        # Below every value.
        return float(values.min()) / 3


class Poisson(NoiseModel):
    support, wider = "counts", 'Try noise = "negbin"'
    # The variance of a log count that smoothing allows beside 1/count.
    _EXTRA_VARIANCE: ClassVar[float] = 1e-3

    def misfit(self, observed: Array, means: Array, least: float = 0.0) -> Misfit:
        means = _countable(means)
        cost = np.sum(means - observed * np.log(means) + scipy.special.gammaln(observed + 1))
        return Misfit(float(cost), 1 - observed / means, 1 / means, None)

    def residuals(self, observed: Array, means: Array, scale: float | None) -> Array:
        """The signed root of the deviance."""
        means = _countable(means)
        rest = observed - means
        if scale is not None:
            rest = (observed + scale) * np.log1p(rest / (means + scale))
        deviance = 2 * (scipy.special.xlogy(observed, observed / means) - rest)
        return np.sign(observed - means) * np.sqrt(np.maximum(deviance, 0.0))

    def draw(self, means: Array, scale: float | None, random: np.random.Generator) -> Array:
        means = np.clip(means, 0.0, LARGEST_COUNT)
        rates = means if scale is None else random.gamma(scale, means / scale)
        return np.asarray(random.poisson(rates), float)

    def linear_range(self, values: Array, one_count: float) -> float:
        # A root lies between plain values and logs, and so does asinh with this range.
        return max(float(values.max()) / 20, 3 * one_count)

    def for_smoothing(self, values: Array, one_count: float) -> tuple[Array, Array]:
        values = np.maximum(values, one_count / 2)
        nearby = np.convolve(np.pad(values, 1, mode="edge"), np.ones(3) / 3, "valid")
        return values, 1 / (one_count / nearby + self._EXTRA_VARIANCE)


class NegativeBinomial(Poisson):
    """The variance is mean + mean**2/k."""

    scale_name, scale_option = "dispersion k", "dispersion"
    _EXTRA_VARIANCE = 0.05
    # With the largest k it is a Poisson distribution for any count.
    _DISPERSIONS = (1e-2, 1e7)

    def misfit(self, observed: Array, means: Array, least: float = 0.0) -> Misfit:
        means, gammaln = _countable(means), scipy.special.gammaln
        k = self._dispersion(observed, means)
        ways = gammaln(observed + k) - gammaln(k) - gammaln(observed + 1)
        cost = np.sum(k * np.log1p(means / k) + observed * np.log1p(k / means) - ways)
        variances = means + means**2 / k
        return Misfit(float(cost), (means - observed) / variances, 1 / variances, k)

    def _dispersion(self, observed: Array, means: Array) -> float:
        def score(log_k: float) -> float:
            k = math.exp(log_k)
            digammas = scipy.special.digamma(observed + k) - scipy.special.digamma(k)
            return float(np.sum(digammas - np.log1p(means / k) + (means - observed) / (means + k)))

        low, high = np.log(self._DISPERSIONS)
        if not score(low) > 0:
            return self._DISPERSIONS[0]
        if not score(high) < 0:
            return self._DISPERSIONS[1]
        return math.exp(scipy.optimize.brentq(score, low, high, xtol=1e-6))

    def linear_range(self, values: Array, one_count: float) -> float:
        # Beyond a few counts, errors are mostly proportional.
        return 5 * one_count

    def widened(self, scale: float, factor: float) -> float:
        return scale / factor**2


def _countable(means: Array) -> Array:
    return np.maximum(means, 0.0) + _LEAST_MEAN


# By the name in the model file. The first is the default.
NOISE_MODELS: dict[str, type[NoiseModel]] = {
    "normal": Normal,
    "lognormal": LogNormal,
    "poisson": Poisson,
    "negbin": NegativeBinomial,
}
