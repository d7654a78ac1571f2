"""The 95% confidence region of a fit: how far the cost may rise above its least."""

import copy
import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import sympy
from scipy import special

from aopinn.arrays import Mask
from aopinn.likelihood.laplace import Laplace
from aopinn.likelihood.objective import Evaluation, Objective
from aopinn.likelihood.residuals import is_exact

_UPPER_TAIL = 0.975
# With fewer spare values than this, nothing is left from which to learn the noise.
LEAST_SPARE = 0.5
# In the optimiser's coordinates.
_ON_BOUND = 1e-5


class Confidence:
    """`redundant` is the number of unknowns that must be fixed to make the rest identifiable."""

    def __init__(self, objective: Objective, best: Evaluation, redundant: int = 0) -> None:
        self.objective, self.best = objective, best
        self.laplace = Laplace(objective.space, best)
        self.exact = is_exact(objective, best)
        # What a prior or a penalty holds counts for less than one unknown.
        penalised = self.laplace.share(objective.space.prior(best.values)[2])
        self.unknowns = len(best.values) - redundant - penalised
        self.scales = sum(noise.estimates_scale for noise in objective.noise.values())
        unknown = list(map(sympy.Symbol, objective.model.constants))
        formulas = objective.model.sigma_formulas.values()
        self.learns_noise = bool(self.scales) or any(formula.has(*unknown) for formula in formulas)
        rows = objective.rows
        spare = rows - self.unknowns
        # `threshold` is in deviance, and `multiplier` in standard errors.
        if not self.learns_noise:
            self.multiplier = float(special.ndtri(_UPPER_TAIL))
            self.threshold = self.multiplier**2
        elif spare < LEAST_SPARE:
            self.multiplier = self.threshold = math.inf
        elif objective.scales:
            # A scale from the marginal likelihood allows for the unknowns already.
            self.multiplier = float(special.stdtrit(spare, _UPPER_TAIL))
            self.threshold = self.multiplier**2
        else:
            # The noise is estimated too. For a linear model these are exact; 3.84 is too small.
            self.multiplier = float(special.stdtrit(spare, _UPPER_TAIL)) * math.sqrt(rows / spare)
            self.threshold = rows * math.log1p(self.multiplier**2 / rows)

    @cached_property
    def on_bound(self) -> Mask:
        """Whether each unknown lies on its lower bound (first row) and on its upper one."""
        coordinates = self.laplace.coordinates
        return np.abs(np.array(coordinates.box) - coordinates.of(self.best.values)) < _ON_BOUND

    def focused(self, focus: Objective, centre: Evaluation) -> "Confidence":
        """The same region, as the objective of one experiment sees it around `centre`."""
        other = copy.copy(self)
        other.objective, other.best = focus, replace(centre, cost=min(self.best.cost, centre.cost))
        other.laplace = Laplace(focus.space, centre)
        return other

    def deviance(self, point: Evaluation) -> float:
        """Twice the cost of `point` above the best. Exact fits are all equally good."""
        if self.exact and is_exact(self.objective, point):
            return 0.0
        return 2 * max(point.cost - self.best.cost, 0.0)
