"""Who finds the best fit in the time that aopinn takes: the peers, and aopinn less one part.

    python -m benchmarks.recovery [FOLDER ...] [--methods NAME ...] [--seeds N ...]

Runs that results/benchmarks/recovery.jsonl already holds are not repeated.
"""

import argparse
import importlib
import math
import os
import time
from collections import Counter, defaultdict
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np

from benchmarks import records
from benchmarks.instances import OWN, Case, Instance, read_cases
from benchmarks.records import Record
from benchmarks.watch import Stop, Watch

# The module and function of each. A module has a process to itself.
METHODS = {
    "aopinn": ("searches", "whole"),
    "scipy": ("peer_scipy", "run"),
    "evolution": ("peer_scipy", "evolve"),
    "pypesto": ("peer_pypesto", "run"),
    "deepxde": ("peer_deepxde", "run"),
    "no-algebra": ("searches", "without_algebra"),
    "no-gp-bo": ("searches", "without_bayes"),
    "no-network": ("searches", "without_network"),
    "no-shooting": ("searches", "without_shooting"),
}
# A peer that has not found the best fit in aopinn's time goes on to this many times that.
LONGER = 10


def _function(module: str, name: str) -> Any:
    return getattr(importlib.import_module(f"benchmarks.{module}"), name)


def _judge(name: str, *arguments: object) -> Any:
    return _function("judge", name)(*arguments)


def _attempt(method: str, instance: Instance, budget: float) -> Record:
    run, watch = _function(*METHODS[method]), Watch(instance, budget)
    began = time.perf_counter()
    with suppress(Stop), np.errstate(all="ignore"):
        run(instance, watch)
    return {
        "values": watch.values,
        "seconds": min(watch.seconds, budget),
        "first": watch.first,
        "tries": watch.tries,
        "part": watch.part,
        "setup": time.perf_counter() - began - watch.seconds,
        "megabytes": records.peak_megabytes(),
    }


class Contest:
    """Shares out the runs seed by seed, so that stopping early leaves whole seeds."""

    def __init__(self, cases: list[Case], seeds: list[int], methods: list[str], minutes: float):
        self._methods = list(dict.fromkeys(["aopinn", *methods]))
        self._sizes = Counter(case.suite for case in cases)
        self._done: dict[tuple[str, str, int], dict[str, Record]] = defaultdict(dict)
        for run in records.read("recovery"):
            self._done[run["suite"], run["problem"], run["seed"]][run["method"]] = run
        self._waiting = [(seed, case) for seed in seeds for case in cases]
        self._end, self._lock = time.monotonic() + 60 * minutes, Lock()

    def _take(self, compiled: set[Case]) -> tuple[int, Case] | None:
        with self._lock:
            if not self._waiting or time.monotonic() > self._end:
                return None
            job = min(self._waiting, key=lambda job: (job[0], job[1] not in compiled))
            self._waiting.remove(job)
            compiled.add(job[1])
            return job

    def lane(self) -> None:
        """Keeps one core busy: of its processes, one works at a time."""
        compiled: set[Case] = set()
        with ExitStack() as stack:
            pools = defaultdict(lambda: stack.enter_context(records.workers(1)))
            while job := self._take(compiled):
                self._compare(pools, *job)

    def _compare(self, pools: dict[str, Executor], seed: int, case: Case) -> None:
        done = self._done[case.suite, case.name, seed]
        if not (methods := [method for method in self._methods if method not in done]):
            return
        judge = pools["judge"]
        instance = judge.submit(_judge, "simulate", case, seed).result()
        for method in methods:
            budget = math.inf if method == "aopinn" else done["aopinn"]["seconds"]
            given, budget = budget, budget * (LONGER if METHODS[method][0] != "searches" else 1)
            run = pools[METHODS[method][0]].submit(_attempt, method, instance, budget).result()
            run["in_time"] = (run["first"] or run["seconds"]) <= given
            marks = judge.submit(_judge, "mark", instance, run.pop("values")).result()
            place = {"suite": case.suite, "of": self._sizes[case.suite], "problem": case.name}
            done[method] = {**place, "seed": seed, "method": method, **marks, **run}
            with self._lock:
                records.write("recovery", done[method])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path, default=[OWN])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[101, 102])
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--minutes", type=float, default=math.inf, help="begin no problem later")
    options = parser.parse_args()
    os.environ.update(records.ONE_THREAD)
    cases = [case for folder in options.folders for case in read_cases(folder)]
    contest = Contest(cases, options.seeds, options.methods, options.minutes)
    with ThreadPoolExecutor(options.jobs) as threads:
        for lane in [threads.submit(contest.lane) for _ in range(options.jobs)]:
            lane.result()


if __name__ == "__main__":
    main()
