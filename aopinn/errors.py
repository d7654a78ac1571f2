"""The errors that aopinn raises on purpose. Each message names the place, cause and remedy."""

from collections.abc import Iterator
from contextlib import contextmanager


class AopinnError(Exception):
    """Base of every error below."""


class InputError(AopinnError, ValueError):
    """The model, the data or an argument is wrong (exit status 2)."""


class SetupError(AopinnError, RuntimeError):
    """The environment failed: no Singular, a full disk or no scheduler (exit status 1)."""


class IntegrationError(AopinnError, ArithmeticError):
    """The equations could not be integrated (exit status 3)."""


class ModelFaultError(IntegrationError):
    """At these values the model contradicts itself. If it does at all values, it is bad input."""


@contextmanager
def place(where: str) -> Iterator[None]:
    """Put `where` before the message of an input error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
