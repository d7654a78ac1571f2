"""This checkout beside the first release, in one run: solutions, whole fits, and the demo.

    python -m benchmarks.release [FOLDER ...]

Run it with nothing else on the machine. The two versions take turns.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import records
from benchmarks.instances import OWN, Case, read_cases
from benchmarks.judge import mark, simulate, solve
from benchmarks.scaling import staged_seir
from benchmarks.speed import COMMANDS, timed_command

FIRST_RELEASE = "cc62df0"
_TOLERANCE = 1e-8


class Version:
    """A process that has one version loaded, and an empty cache."""

    def __init__(self, stack: ExitStack, tree: Path) -> None:
        cache = stack.enter_context(tempfile.TemporaryDirectory())
        self.environment = os.environ | {"PYTHONPATH": str(tree), "AOPINN_CACHE": cache}
        worker = subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("release_worker.py")],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=self.environment | records.ONE_THREAD,
        )
        self._worker = stack.enter_context(worker)

    def __call__(self, name: str, *arguments: object) -> Any:
        print(json.dumps([name, arguments]), file=self._worker.stdin, flush=True)
        return json.loads(self._worker.stdout.readline())


def _solutions(old: Version, new: Version) -> None:
    own = {case.name: case for case in read_cases(OWN)}
    cases = {
        "SEIR": staged_seir(3, 100),
        "SEIR, 30 states": staged_seir(30, 100),
        "Lorenz": replace(own["long_lorenz"], until=10, points=150),
        "Robertson (stiff)": own["robertson"],
    }
    for label, case in cases.items():
        exact = solve(case, case.values, case.times, 1e-13)[2]

        def run(version: Version, tolerance: float, case: Case = case, exact: Any = exact) -> Any:
            found = version(
                "solve", case.text, case.values.tolist(), case.times.tolist(), tolerance
            )
            return found["seconds"], float(
                np.abs(found["states"] - exact).max() / np.abs(exact).max()
            )

        # The new solver's tolerance is tightened until its error is no larger.
        before, allowed = run(old, _TOLERANCE)
        for tolerance in _TOLERANCE / 2.0 ** np.arange(12):
            if (now := run(new, tolerance))[1] <= allowed:
                break
        errors = {"old_error": allowed, "new_error": now[1]}
        records.write(
            "release", {"kind": "solve", "name": label, "old": before, "new": now[0], **errors}
        )


def _fits(old: Version, new: Version, cases: list[Case], seed: int) -> None:
    # The first fit of a process loads TensorFlow, and is not recorded.
    for index, case in enumerate([staged_seir(4, 30), *cases]):
        instance = simulate(case, seed)
        record: dict[str, Any] = {"kind": "fit", "suite": case.suite, "name": case.name}
        for label, version in (("old", old), ("cold", new), ("new", new)):
            found = version("fit", case.text, instance.table().to_dict("list"), seed)
            values = None if found["values"] is None else np.array(found["values"], float)
            record |= {label: found["seconds"], f"{label}_solved": mark(instance, values)["solved"]}
        if index:
            records.write("release", record)


def _demo(old: Version, new: Version) -> None:
    for _ in range(5):
        with tempfile.TemporaryDirectory() as empty:
            before = timed_command(COMMANDS["demo"], old.environment)
            now = timed_command(COMMANDS["demo"], new.environment | {"AOPINN_CACHE": empty})
        times = {"old": before["seconds"], "new": now["seconds"], "megabytes": now["megabytes"]}
        records.write("release", {"kind": "demo", **times})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path, default=[OWN])
    parser.add_argument("--seed", type=int, default=101)
    options = parser.parse_args()
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    records.clear("release")
    with ExitStack() as stack:
        tree = stack.enter_context(tempfile.TemporaryDirectory())
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE], cwd=records.ROOT)
        subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
        old, new = Version(stack, Path(tree)), Version(stack, records.ROOT)
        _solutions(old, new)
        _demo(old, new)
        cases = [case for folder in options.folders for case in read_cases(folder)]
        _fits(old, new, [staged_seir(30, 100), *cases], options.seed)


if __name__ == "__main__":
    main()
