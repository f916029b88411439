"""Counting and solving programs."""

import contextlib

import jax


@contextlib.contextmanager
def traces():
    found = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_trace_duration"):
            found.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@jax.jit
def solved_params(program):
    solution = program.solve(program.init(jax.random.key(0)))
    return program.params(solution.state), solution.converged
