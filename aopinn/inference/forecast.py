"""Future measurements, with the noise and the error of the fit."""

import math

import numpy as np
from scipy import special

from aopinn.arrays import Array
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
    return Forecast(
        times.tolist(), {y: _prediction(tracer, y, times, means[y], random) for y in means}
    )


def _prediction(
    tracer: Tracer, name: str, times: Array, means: Linearised, random: np.random.Generator
) -> Band:
    confidence = tracer.confidence
    noise, scale = confidence.objective.noise[name], confidence.best.scales[name]
    if not math.isfinite(confidence.multiplier):
        return Band(listed(means.values), *(listed(np.nan * means.values) for _ in _TAILS))
    widen = confidence.multiplier / special.ndtri(_TAILS[1])
    shifts = widen * tracer.errors(means) * random.standard_normal((_DRAWS, 1))
    if not noise.logarithmic:
        drawn = means.values + shifts
    else:
        centres = np.maximum(means.values, 1e-300)
        drawn = centres * np.exp(np.clip(shifts / centres, -_LARGEST_LOG_SHIFT, _LARGEST_LOG_SHIFT))
    if scale and noise.estimates_scale:
        scale = noise.widened(scale, widen)
    # What each row brought with it is taken to be as usual.
    series = tracer.experiment.series[name]
    given = series.sigmas if series.trials is None else series.trials
    usual = scale if given is None else float(np.quantile(given, 0.5, method="lower"))
    formula = tracer.trajectory(times).sigmas(name, times)
    draws = noise.draw(drawn, widen * np.abs(formula.values) if formula else usual, random)
    ends = np.quantile(
        draws / (usual if noise.takes_trials and usual else 1),
        _TAILS,
        axis=0,
        method="inverted_cdf",
    )
    return Band(listed(means.values), *map(listed, ends))
