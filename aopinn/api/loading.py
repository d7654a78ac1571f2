"""Loading TensorFlow, which takes seconds and is noisy, while other work goes on."""

import importlib
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, suppress

_ESTIMATOR = "aopinn.inference.estimator"


@contextmanager
def loading_estimator() -> Iterator[None]:
    """Import the estimator in a thread while the body runs, and wait for it at the end.

    The body keeps the main thread, which is the one that Ctrl-C reaches. It must import nothing
    large, since two threads that import one package can each see it half made.
    """
    if _ESTIMATOR in sys.modules:
        yield
        return
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    thread = threading.Thread(target=_load, name="aopinn-import", daemon=True)
    with _native_stderr_silenced():
        thread.start()
        try:
            yield
        except Exception:
            thread.join()
            raise
        thread.join()


def _load() -> None:
    # A failure shows when the caller imports the estimator itself.
    with suppress(Exception):
        importlib.import_module(_ESTIMATOR)


@contextmanager
def _native_stderr_silenced() -> Iterator[None]:
    """Drop what C++ writes to file descriptor 2. Python's `sys.stderr` still arrives."""
    with ExitStack() as stack:
        with suppress(OSError):
            original = os.dup(2)
            stack.callback(os.close, original)
            stack.callback(os.dup2, original, 2)
            if sys.stderr is sys.__stderr__:
                # A logger made meanwhile keeps this stream, so it has a descriptor of its own.
                stream = open(os.dup(2), "w", buffering=1, errors="backslashreplace")
                stack.enter_context(redirect_stderr(stream))
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), 2)
        yield
