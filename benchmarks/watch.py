"""The clock of one run, and the best point that it has evaluated in time."""

import math
import time

from aopinn.arrays import Array
from benchmarks.instances import MARGIN, Instance


class Stop(BaseException):
    """The run is over. Not an Exception, which an optimiser would take for a failed start."""


class Watch:
    """Counts CPU seconds from `start`, which a method calls once its model is compiled."""

    def __init__(self, instance: Instance, budget: float) -> None:
        self._target, self._budget = MARGIN * instance.reference, budget
        self._least, self._began = math.inf, math.nan
        self.values: Array | None = None
        # When the best fit was first reached.
        self.first: float | None = None
        # Starts of a local optimiser, refined trials, or steps of Adam.
        self.tries = 0
        # The part of aopinn's search that was first at its best fit.
        self.part: str | None = None

    def start(self) -> None:
        self._began = time.process_time()

    @property
    def seconds(self) -> float:
        return time.process_time() - self._began

    def check(self) -> None:
        if self.seconds > self._budget:
            raise Stop

    def offer(self, values: Array, squares: float) -> None:
        self.check()
        if squares < self._least:
            self.values, self._least = values.copy(), squares
        if squares <= self._target and self.first is None:
            self.first = self.seconds

    def next_try(self) -> None:
        """More tries cannot lose the best fit, so a run that has it is spared them."""
        self.check()
        if self.first is not None:
            raise Stop
        self.tries += 1
