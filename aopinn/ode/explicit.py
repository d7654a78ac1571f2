"""The non-stiff method: Dormand and Prince's of order 8, with SciPy's table of coefficients.

Hairer, Nørsett and Wanner (1993), Section II.10. The test of stiffness is from Hairer and Wanner
(1996), Section IV.2.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.integrate import DOP853

from aopinn.ode.jit import MachineCode, Memory, Value
from aopinn.ode.kernel import Routine, Status, shared_routines

_LAST = DOP853.n_stages
# Twelve stages, the end of the step, and three more for the interpolant.
_WEIGHTS = [*DOP853.A, DOP853.B, *DOP853.A_EXTRA]
_NODES = [*DOP853.C, 1.0, *DOP853.C_EXTRA]
# After the stages come the state at a stage, the new solution, and the interpolant's terms.
SCRATCH = len(_NODES) + 2 + len(DOP853.D)

# A step aims at this share of the longest allowed, and changes within these factors.
_SAFETY, _SHRINK, _GROW = 0.9, 0.2, 6.0
# A step that was aimed at a switch and fell short is followed by this share of it.
_CLOSING = 0.05
# Stability ends at step*eigenvalue = 6.1. An accurate step of a non-stiff problem stays below 3.
_STIFF_PRODUCT = 3.0
_STIFF_STEPS = 12
# The stiff method takes about as long as this many steps to reach its stride.
_WORTH_SWITCHING = 120


@cache
def explicit_method() -> MachineCode:
    module, derivative, norm = shared_routines()
    code = Routine(module, "explicit", [])
    work, solution = code.work, code.work.solution.vectors
    stages = [code.scratch(k) for k in range(len(_NODES))]
    inner, new, *terms = (code.scratch(k) for k in range(len(_NODES), SCRATCH))

    def combined(weights: Sequence[float], j: Value) -> Value:
        first, *rest = (float(weights[k]) * stages[k][j] for k in np.flatnonzero(weights).tolist())
        return sum(rest, first)

    def stage(k: int, state: Memory) -> None:
        with code.loop(work.vectors) as j:
            state[j] = solution[j] + step * combined(_WEIGHTS[k], j)
        code.run(derivative, work.elapsed + float(_NODES[k]) * step, state, stages[k])

    with code.repeat(lambda: work.evaluations < work.pause_at) as again:
        length = code.segment_length()
        with code.when(work.elapsed >= length):
            work.segment += 1
            work.elapsed, work.fresh = 0.0, 1
            with code.when(work.segment.equals(work.event_segment)):
                code.give(Status.AT_EVENT)
            again()
        with code.repeat(lambda: code.next_output() <= work.elapsed):
            code.copy(code.take_output(), solution)
        with code.when(work.output >= work.outputs):
            code.give(Status.FINISHED)
        with code.when(work.fresh > 0):
            code.run(derivative, work.elapsed, solution, stages[0])
            code.remember_guards()
            work.fresh = 0
        code.give_up_if_stuck()
        lands = code.lands()
        step = code.select(lands, length - work.elapsed, work.step)
        for k in range(1, _LAST + 1):
            stage(k, new if k == _LAST else inner)

        code.weigh(new)
        with code.loop(work.vectors) as j:
            terms[0][j], terms[1][j] = combined(DOP853.E5, j), combined(DOP853.E3, j)
            # A last stage that is not finite must fail this step, not the next.
            terms[0][j] += 0.0 * stages[_LAST][j] * new[j]
            terms[2][j], terms[3][j] = stages[_LAST][j] - stages[_LAST - 1][j], new[j] - inner[j]
        fifth, third, rate_change, state_change = (code.run(norm, term) for term in terms)
        both = code.maths("sqrt", fifth * fifth + 0.01 * third * third)
        error = step * fifth * fifth / (both + 1e-300)
        factor = code.maximum(_SAFETY * code.maths("pow", error, -1 / 8), _SHRINK)
        with code.when(~(error <= 1)):
            work.step = step * factor
            again()
        share = code.share_until_switch()
        with code.when((1.0 - share) * step > work.precision):
            work.step, work.closing = share * step + work.precision / 2, 1
            again()
        code.remember_guards()

        end = code.select(lands, length, work.elapsed + step)
        with code.when(code.next_output() < end):
            for k in range(_LAST + 1, len(_NODES)):
                stage(k, inner)
            with code.loop(work.vectors) as j:
                for term, weights in zip(terms, DOP853.D, strict=True):
                    term[j] = step * combined(weights, j)
        with code.repeat(lambda: code.next_output() < end):
            x = (code.next_output() - work.elapsed) / step
            y, result = 1.0 - x, code.take_output()
            with code.loop(work.vectors) as j:
                change = new[j] - solution[j]
                bend = step * stages[0][j] - change
                twist = change - step * stages[_LAST][j] - bend
                rest = terms[0][j] + x * (terms[1][j] + y * (terms[2][j] + x * terms[3][j]))
                result[j] = solution[j] + x * (change + y * (bend + x * (twist + y * rest)))
        code.copy(solution, new)
        code.copy(stages[0], stages[_LAST])
        work.elapsed = end
        # A step that a break cut short says little of the next.
        work.step = code.maximum(
            step * code.minimum(factor, _GROW), code.select(lands, work.step, 0)
        )
        with code.when(share <= 1):
            code.give(Status.AT_SWITCH)
        with code.when(work.closing > 0):
            work.step, work.closing = _CLOSING * step + work.precision, 0

        stiff = step * rate_change > _STIFF_PRODUCT * state_change
        work.stiff_steps = code.maximum(work.stiff_steps + code.select(stiff, 1, -1), 0)
        with code.when(
            (work.stiff_steps > _STIFF_STEPS) & (length - end > _WORTH_SWITCHING * step)
        ):
            work.stiff_steps, work.fresh = 0, 1
            code.give(Status.STIFF)
    code.give(Status.PAUSED)
    return MachineCode(code, optimise=True)
