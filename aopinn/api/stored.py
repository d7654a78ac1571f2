"""Opening what `fit` stored."""

import json
import os
from pathlib import Path

from aopinn.api.backtest_result import BacktestResult
from aopinn.api.batch_result import BatchResult
from aopinn.api.result import RESULT_FILE, FitResult
from aopinn.errors import InputError
from aopinn.model.text import quote, read_bytes
from aopinn.report.plain import from_plain
from aopinn.report.record import FORMAT


def load_result(path: str | os.PathLike[str]) -> FitResult | BatchResult | BacktestResult:
    """Open the stored result of a fit, a batch or a backtest, of this or any earlier version.

    Args:
        path: A result folder, or a file with its JSON.
    """
    file = Path(path, RESULT_FILE) if Path(path).is_dir() else Path(path)
    content = read_bytes(file, limit=4 * 10**9, what="result file")
    try:
        plain = json.loads(content)
        if plain["format"] == FORMAT:
            kind = BacktestResult if "tracks" in plain else FitResult
            return from_plain(BatchResult if "groups" in plain else kind, plain)
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise InputError(
            f"{file} is not the result of a fit, or is damaged. Give a folder written by --out."
        ) from None
    raise InputError(f"{file} has format {quote(plain['format'])}. Upgrade aopinn to open it.")
