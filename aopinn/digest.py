"""Fingerprints, by which stored work is known to be still valid."""

import hashlib
from functools import cache
from pathlib import Path

import singular_templates


@cache
def code_digest() -> str:
    """Of all the code that is installed, so that no change to it can reuse an old result."""
    files = [
        *sorted(Path(__file__).parent.rglob("*.py")),
        *sorted(Path(singular_templates.__file__).parent.glob("*.sing")),
    ]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
