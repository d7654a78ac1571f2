"""How large a data file may be."""

from aopinn.errors import InputError

MAX_BYTES = 200 * 10**6
MAX_LINES = 2_000_000
MAX_CELLS = 50_000_000
MAX_WORKBOOK_CELLS = 5_000_000


def check_size(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(
            f"it may have at most {limit:,} {what}. Keep only the part that is needed."
        )
