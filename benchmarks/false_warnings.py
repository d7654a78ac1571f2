"""How often a fit warns when the model is right and the data determine it, and its coverage.

python -m benchmarks.false_warnings
"""

import argparse
import os

import numpy as np

import aopinn
from benchmarks import records
from benchmarks.records import Record

_SIR = """
equations = {{ S = "-beta*S*I/10000", I = "beta*S*I/10000 - gamma*I" }}
outputs.y = {{ expr = "beta*S*I/10000", kind = "incidence", noise = "{}" }}
parameters = {{ beta = "unknown", gamma = "unknown" }}
initial = {{ S = 9990, I = 10 }}
time.start = 0
"""
_DOSE = """
equations = { gut = "-ka*gut", A = "ka*gut - k*A" }
outputs.y = { expr = "A/V", noise = "lognormal" }
parameters = { ka = { bounds = [0.5, 20] }, k = "unknown", V = "unknown" }
initial = { gut = 100, A = 0 }
time.start = 0
"""
_GROWTH = """
equations = { x = "r*x*(1 - x/K)", total = "0" }
outputs = { y = "x", total = "total" }
parameters = { r = "unknown", K = "unknown" }
"""
_PREY = """
equations = { x = "a*x - b*x*z", z = "d*x*z - c*z" }
outputs.prey = { expr = "x", noise = "lognormal" }
outputs.hunters = { expr = "z", noise = "lognormal" }
parameters = { a = "unknown", b = "unknown", c = "unknown", d = "unknown" }
"""
_RATES = {"beta": 0.5, "gamma": 0.2}
# The model, its true values, the times, and the size of its noise.
DESIGNS = {
    "Poisson counts": (_SIR.format("poisson"), _RATES, np.arange(1, 101), {}),
    "Negative binomial counts": (
        _SIR.format("negbin"),
        _RATES,
        np.arange(1, 61),
        {"dispersion": 10},
    ),
    "An oral dose": (
        _DOSE,
        {"ka": 1.5, "k": 0.1, "V": 30},
        [0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 18, 24],
        {"sigma": 0.08},
    ),
    "Growth beside a constant": (
        _GROWTH,
        {"r": 0.6, "K": 50, "x": 2, "total": 100},
        np.arange(16),
        {"sigma": 1.5},
    ),
    "Predator and prey": (
        _PREY,
        {"a": 0.55, "b": 0.028, "c": 0.8, "d": 0.024, "x": 33, "z": 6},
        np.arange(21),
        {"sigma": 0.2},
    ),
}


def _run(name: str, seed: int) -> Record:
    text, truth, times, noise = DESIGNS[name]
    model = aopinn.parse_model(text)
    data = aopinn.simulate(model, times=times, values=truth, noise=True, seed=seed, **noise)
    result = aopinn.fit(model, data.to_frame(), seed=seed)
    label, found = next(iter(result.parameters.items()))
    low, high = found.interval
    covered = (low is None or low < truth[label]) and (high is None or truth[label] < high)
    return {"design": name, "seed": seed, "covered": covered, "warnings": result.warnings}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=40, help="of each design")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    os.environ.update(records.ONE_THREAD)
    records.clear("false_warnings")
    names = [name for name in DESIGNS for _ in range(options.fits)]
    with records.workers(options.jobs) as pool:
        for record in pool.map(_run, names, range(1000, 1000 + len(names))):
            records.write("false_warnings", record)


if __name__ == "__main__":
    main()
