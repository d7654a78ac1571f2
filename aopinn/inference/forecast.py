"""Future measurements, with the noise and the error of the fit."""

import math

import numpy as np
from scipy import special

from aopinn.inference.bands import Tracer, listed
from aopinn.inference.result import Band, Forecast
from aopinn.ode.trajectory import Linearised

_MOST_ROWS = 2000
# The outer quantiles then have a hundred draws beyond them.
_DRAWS = 4000
_TAILS = (0.025, 0.975)
# Keeps exp finite for a mean that the data leave open.
_LARGEST_LOG_SHIFT = 30.0


def forecast(tracer: Tracer, span: float, random: np.random.Generator) -> Forecast:
    """At the data's usual spacing."""
    experiment = tracer.experiment
    gaps = np.diff(np.unique(np.concatenate([s.times for s in experiment.series.values()])))
    step = max(float(np.median(gaps)) if len(gaps) else span, span / _MOST_ROWS)
    times = experiment.span[1] + step * np.arange(1, max(math.ceil(span / step - 1e-9), 1) + 1)
    means = tracer.measure(times)
    return Forecast(times.tolist(), {y: _prediction(tracer, y, means[y], random) for y in means})


def _prediction(tracer: Tracer, name: str, means: Linearised, random: np.random.Generator) -> Band:
    confidence = tracer.confidence
    noise, scale = confidence.objective.noise[name], confidence.best.scales[name]
    if not math.isfinite(confidence.multiplier):
        return Band(listed(means.values), *(listed(np.nan * means.values) for _ in _TAILS))
    widen = confidence.multiplier / special.ndtri(_TAILS[1])
    shifts = widen * tracer.errors(means) * random.standard_normal((_DRAWS, 1))
    if noise.support == "real":
        drawn = means.values + shifts
    else:
        centres = np.maximum(means.values, 1e-300)
        drawn = centres * np.exp(np.clip(shifts / centres, -_LARGEST_LOG_SHIFT, _LARGEST_LOG_SHIFT))
    if scale and noise.estimates_scale:
        scale = noise.widened(scale, widen)
    ends = np.quantile(noise.draw(drawn, scale, random), _TAILS, axis=0, method="inverted_cdf")
    return Band(listed(means.values), *map(listed, ends))
