"""From a problem to a state: starts, EM and the Newton loop, as pure JAX functions."""
