"""Fits to counts: their noise, varying rates, warnings and forecasts."""

import numpy as np
import pandas as pd
import pytest
from fitting import model_of
from scipy.integrate import solve_ivp

import aopinn

N = 1_000_000
SIR = {"S": "-beta*S*I/N", "I": "beta*S*I/N - gamma*I"}


def incidence(noise):
    return f'{{ expr = "beta*S*I/N", kind = "incidence", noise = "{noise}" }}'


def new_cases(beta, days):
    def rates(t, x):
        infections = beta(t) * x[0] * x[1] / N
        return [-infections, infections - 0.2 * x[1]]

    path = solve_ivp(rates, (0, days), [N - 30, 30], t_eval=range(days + 1), rtol=1e-10)
    return -np.diff(path.y[0])


def daily(counts):
    return pd.DataFrame({"t": np.arange(1, len(counts) + 1), "y": counts})


def test_a_rate_that_falls_and_rises_is_recovered_within_its_band():
    def beta(t):
        return 0.17 + 0.23 / (1 + np.exp((t - 28) / 4)) + 0.13 / (1 + np.exp((80 - t) / 5))

    parameters = {"N": N, "gamma": 0.2, "beta": "unknown"}
    model = model_of(SIR, incidence("poisson"), parameters, {"S": "N - I"})
    text = model.text.replace("'unknown'", "{ varying = true }")
    data = daily(np.random.default_rng(0).poisson(new_cases(beta, 120)))
    result = aopinn.fit(aopinn.parse_model(text), data)
    band, truth = result.varying["beta"], beta(data.t.to_numpy())
    assert np.median(np.abs(band.estimate / truth - 1)) < 0.05
    assert np.mean((band.lower < truth) & (truth < band.upper)) >= 0.8
    assert np.median(np.subtract(band.upper, band.lower) / truth) < 0.4
    assert any("cannot tell the varying beta from I(0)" in w for w in result.warnings)


def test_a_forecast_covers_the_counts_that_follow():
    means = new_cases(lambda t: 0.4, 80)
    counts = np.random.default_rng(1).negative_binomial(20, 20 / (20 + means))
    model = model_of(
        SIR, incidence("negbin"), {"N": N, "gamma": 0.2, "beta": "unknown"}, {"S": "N - I"}
    )
    result = aopinn.fit(model, daily(counts[:50]), forecast=30)
    band = result.forecast.outputs["y"]
    assert result.forecast.times == list(range(51, 81))
    assert band.estimate == pytest.approx(means[50:], rel=0.1)
    assert np.mean((band.lower <= counts[50:]) & (counts[50:] <= band.upper)) >= 0.85
    assert np.median(np.divide(band.upper, band.lower)) < 3.5
    assert all(float(end).is_integer() for end in band.lower + band.upper)


def test_early_growth_and_overdispersion_are_named():
    means = new_cases(lambda t: 0.4, 20)
    counts = np.random.default_rng(2).negative_binomial(10, 10 / (10 + means))
    unknown = {"N": N, "gamma": "unknown", "beta": "unknown"}
    for noise, words in (("poisson", "overdispersed"), ("negbin", "early growth")):
        model = model_of(SIR, incidence(noise), unknown, {"S": "N - I"})
        assert any(words in w for w in aopinn.fit(model, daily(counts), effort=0.3).warnings)


def test_an_estimate_on_a_bound_is_named_and_its_interval_is_open_there():
    times = np.linspace(0, 3, 20)
    model = aopinn.parse_model(
        '[equations]\nx = "-k*x"\n[outputs]\ny = "x"\n[parameters]\nk = { bounds = [0.1, 0.5] }'
    )
    result = aopinn.fit(model, pd.DataFrame({"t": times, "y": np.exp(-0.7 * times)}), effort=0.2)
    low, high = result.parameters["k"].interval
    assert result.parameters["k"].estimate == pytest.approx(0.5)
    assert 0.45 < low < 0.5
    assert high is None
    assert any("k lies on its bound, 0.5" in warning for warning in result.warnings)


def test_a_sudden_fall_in_the_rate_gets_the_knots_that_it_needs():
    def beta(t):
        return np.where(t < 30, 0.42, 0.15)

    parameters = {"N": N, "gamma": 0.2, "beta": "unknown"}
    model = model_of(SIR, incidence("poisson"), parameters, {"S": N - 30, "I": 30})
    text = model.text.replace("'unknown'", "{ varying = true }")
    data = daily(np.random.default_rng(0).poisson(new_cases(beta, 60)))
    found = aopinn.fit(aopinn.parse_model(text), data, effort=0.1).varying["beta"].estimate
    assert [found[25], found[33]] == pytest.approx([0.42, 0.15], rel=0.12)
