"""Running a script in a process of its own, as a user would."""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

import semimix_jax as sm

PACKAGE = Path(sm.__file__).parent
TESTS = Path(__file__).parent  # a script that runs here can import the zoo


def run_script(script, *arguments, cache, package=PACKAGE.parent, seconds=240):
    """The lines that it prints. It imports the package from `package`, and keeps programs under `cache`."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "SEMIMIX_NO"))}
    environment |= {"XDG_CACHE_HOME": str(cache), "PYTHONPATH": str(package), "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    command = [sys.executable, "-P", "-c", script, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment, start_new_session=True, **pipes) as process:
        try:
            printed, complaints = process.communicate(timeout=seconds)
        except subprocess.TimeoutExpired:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)  # with any children that it forked
            raise
    assert process.returncode == 0, complaints
    assert "Traceback" not in complaints, complaints  # as from a thread, or at exit
    return printed.splitlines()
