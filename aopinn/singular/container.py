"""Singular in a container, under Docker or Podman."""

import math
import shlex
import subprocess
import tempfile
import time
import uuid
from dataclasses import dataclass
from pathlib import Path

from aopinn.errors import SetupError
from aopinn.singular.process import FLAGS, MEMORY_LIMIT, Transcript, run_process

IMAGE = "aopinn-singular"
ENGINES = ("docker", "podman")
# The folder with the image's Dockerfile, in a checkout and in an installed package alike.
CONTEXT = Path(__file__).resolve().parent

_CONFINEMENT = (
    "--network=none",
    f"--memory={MEMORY_LIMIT}",
    f"--memory-swap={MEMORY_LIMIT}",
    "--read-only",
    "--cap-drop=ALL",
    "--security-opt=no-new-privileges",
    # Podman's default limits are above what a nested machine may grant.
    "--ulimit=nofile=1024:1024",
    "--ulimit=nproc=1024:1024",
)
# Podman, killed while it starts a container, leaves processes that it no longer knows of. So a
# limit kills only this shell. The client outlives it, and the file "$0" exists until it ends.
_SHIELD = '(: >"$0"; "$@"; status=$?; rm -f "$0"; exit $status); exit $?'
_ENGINE_SECONDS = 20.0


@dataclass(frozen=True)
class Container:
    """Runs each script in a new container, which is gone when `run` returns or is interrupted."""

    engine: str
    name: str = "docker"

    def run(self, script: str, *, timeout: float, patience: float | None = None) -> Transcript:
        container = f"{IMAGE}-{uuid.uuid4().hex[:12]}"
        # The container keeps the time too, in case this process is killed before it can remove it.
        limit = str(math.ceil(min(timeout, 1e9)) + 1)
        running = Path(tempfile.gettempdir(), container)
        command = [
            *("/bin/sh", "-c", _SHIELD, str(running)),
            *(self.engine, "run", "--rm", "--interactive", "--pull=never", f"--name={container}"),
            *_CONFINEMENT,
            *("--entrypoint=timeout", IMAGE, "--signal=KILL", limit, "Singular", *FLAGS),
        ]
        transcript = Transcript((), finished=False)
        try:
            transcript = run_process(
                command, script, timeout=timeout, patience=patience, memory=None
            )
        except SetupError as error:
            raise SetupError(f"{self.engine} could not run the image {IMAGE}: {error}") from None
        finally:
            if not transcript.finished:
                self._remove(container, running)
        return transcript

    def _remove(self, container: str, running: Path) -> None:
        """A container that is still starting cannot be killed yet, so try until its client ends."""
        deadline = time.monotonic() + _ENGINE_SECONDS
        while True:
            _succeeds(self.engine, "kill", container)
            if not running.exists() or time.monotonic() > deadline:
                break
            time.sleep(0.05)
        _succeeds(self.engine, "rm", "--force", container)


def find_container() -> Container | None:
    """The first engine that answers and has the image. A client without its engine has none."""
    having = (engine for engine in ENGINES if _succeeds(engine, "image", "inspect", IMAGE))
    return next(map(Container, having), None)


def container_remedy() -> str:
    """What to do when `find_container` finds nothing."""
    engine = next((engine for engine in ENGINES if _succeeds(engine, "info")), None)
    build = f"build -t {IMAGE} {shlex.quote(str(CONTEXT))}"
    if engine is not None:
        return f"build its image with `{engine} {build}`"
    return (
        "start Docker or install Podman (apt install podman), as neither engine answers, "
        f"and build the image with `docker {build}` or the same with `podman`"
    )


def _succeeds(*command: str) -> bool:
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            timeout=_ENGINE_SECONDS,
            # A second Ctrl-C must not reach the command that removes the container.
            start_new_session=True,
        )
    except (OSError, subprocess.TimeoutExpired):
        return False
    return done.returncode == 0
