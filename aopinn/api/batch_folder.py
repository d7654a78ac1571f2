"""The folder of a batch: a result folder for each group, which also says what it was fitted to."""

import fcntl
import hashlib
import json
import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import sympy

from aopinn.api.backtest_result import BACKTEST_FILES
from aopinn.api.batch_result import BATCH_FILES
from aopinn.api.batch_task import Outcome
from aopinn.api.folder import check_folder, write_files
from aopinn.api.result import FILES, RESULT_FILE, FitResult
from aopinn.data.observations import Observations
from aopinn.digest import code_digest
from aopinn.errors import SetupError
from aopinn.model.definition import Model
from aopinn.report.overview import group_folder
from aopinn.report.plain import from_plain, to_plain
from aopinn.report.record import Provenance

# The hash of a group's fingerprint and its result.json together.
SEAL = ".aopinn-seal"


def model_fingerprint(model: Model, plain: bool) -> str:
    """Comments, layout and the name of the file do not count."""
    return _digest(to_plain(model) | {"source": None, "text": None, "plain": plain})


def fingerprint(model: str, data: Observations | str, origin: Provenance) -> str:
    """All that a group's result depends on. `data` is the reason, if they cannot be read."""
    plain = data if isinstance(data, str) else to_plain(data) | {"source": None, "notes": None}
    settings = origin.seed, float(origin.effort), float(origin.forecast or 0)
    return _digest([code_digest(), model, plain, settings])


def _digest(plain: object) -> str:
    return hashlib.sha256(json.dumps(plain, default=sympy.srepr).encode()).hexdigest()


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).hexdigest().encode()


class BatchFolder:
    def __init__(self, path: Path) -> None:
        self._path = path

    def reuse(self, name: str, key: str) -> FitResult | None:
        """The group's result for this fingerprint. Without one, its place must be free to write."""
        folder = self._path / group_folder(name)
        with suppress(OSError):
            content = (folder / RESULT_FILE).read_bytes()
            if (folder / SEAL).read_bytes() == _seal(key, content):
                result: FitResult = from_plain(FitResult, json.loads(content))
                return result
        check_folder(folder, (SEAL, *FILES))
        return None

    def save_group(self, outcome: Outcome, key: str) -> None:
        files = outcome.files or outcome.result._files()
        seal = _seal(key, files[RESULT_FILE]) if outcome.settled else b""
        # The seal goes first and result.json last, so they match only in a whole folder.
        write_files(self._path / group_folder(outcome.name), {SEAL: seal, **files}, stale=FILES)

    def save_summary(self, files: Mapping[str, bytes]) -> None:
        write_files(self._path, files, stale=(*FILES, *BATCH_FILES, *BACKTEST_FILES))


@contextmanager
def batch_folder(path: Path, files: Collection[str] = BATCH_FILES) -> Iterator[BatchFolder]:
    """Check the folder, and keep other batches out of it. The lock ends with the process."""
    check_folder(path, files)
    path.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(path, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SetupError(
                f"another batch is writing to {path}. Wait for it, or choose another folder."
            ) from None
        except OSError:
            pass  # Some network file systems have no locks.
        yield BatchFolder(path)
    finally:
        os.close(descriptor)
