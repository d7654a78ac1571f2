"""Descents on several cores. Each depends on its start alone, so the cores change nothing."""

import os
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import loky

from aopinn.search.descent import Descender, Descent, Start

# Each takes about 200 MB, and a generation has too few starts for more.
_MOST_WORKERS = 8
_descender: Descender


def _adopt(descender: Descender, parent: int) -> None:
    global _descender
    _descender = descender
    # Ctrl-C is the parent's to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _descend(start: Start) -> Descent:
    return _descender(start)


class Workers:
    """They work in this process until `spread` is called."""

    def __init__(self, descender: Descender) -> None:
        self._descender = descender
        self._pool: Any = None

    def spread(self) -> None:
        if self._pool is None and (count := min(loky.cpu_count(), _MOST_WORKERS)) > 1:
            # Where no process can be started, this one does the work.
            with suppress(OSError, NotImplementedError):
                arguments = self._descender, os.getpid()
                self._pool = loky.ProcessPoolExecutor(count, initializer=_adopt, initargs=arguments)

    def begin(self, starts: Sequence[Start]) -> Iterator[Descent]:
        """Other processes begin at once. The results come in order."""
        futures = []
        with suppress(loky.BrokenProcessPool, OSError, AssertionError):
            for start in starts if self._pool else ():
                futures.append(self._pool.submit(_descend, start))

        def result(k: int) -> Descent:
            with suppress(loky.BrokenProcessPool, IndexError):
                descent: Descent = futures[k].result()
                self._descender.objective.compiled.work += descent.work
                return descent
            return self._descender(starts[k])

        return map(result, range(len(starts)))

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
        self._pool = None
