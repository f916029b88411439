"""Calling compiled code as a new process would."""

import threading

from semimix_jax.runtime import executables


def call_afresh(function, *args):
    """The result as a new process would get it, and whether the function was traced."""
    traces = []

    def counted(*args):
        traces.append(1)
        return function(*args)

    result = executables.compiled(counted)(*args)
    for thread in threading.enumerate():
        if thread.name.startswith("semimix"):
            thread.join()
    return result, bool(traces)
