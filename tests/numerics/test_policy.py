"""What an accelerator would run, as far as a trace shows it."""

import jax
import numpy as np
import pytest
from batches import X, rain_series
from traces import equations, record_loops
from zoo import ZOO, quietly, rain_model

import semimix_jax as sm
from semimix_jax.numerics.policy import ACCELERATOR, CPU, imposed


@pytest.mark.quick_for("splines")
@pytest.mark.parametrize(
    "name", ["splines", "sites", "chain", "robust-line", "lines", "index", "symmetric", "near-mle"]
)
def test_every_product_of_a_gradient_keeps_the_highest_precision(name):
    """A GPU would otherwise round float32 to ten bits."""
    case, data = ZOO[name], ZOO[name].draw()
    program = quietly(sm.compile, case.model, data, "y", **case.options)

    def loss(y):
        bound = program.bind(response=y)
        return bound.objective(bound.solve(bound.init(jax.random.key(0))).state)

    jaxpr = jax.make_jaxpr(jax.vmap(jax.grad(loss)))(np.stack([data["y"]] * 2).astype(np.float32))
    found = {equation.params["precision"] for equation in equations(jaxpr) if equation.primitive.name == "dot_general"}
    assert found == {(jax.lax.Precision.HIGHEST,) * 2}


@pytest.mark.slow
@pytest.mark.parametrize(("policy", "has_loops"), [(CPU, True), (ACCELERATOR, False)], ids=["cpu", "accelerator"])
def test_only_a_cpu_takes_series_with_their_own_kernels_in_turn(policy, has_loops, monkeypatch):
    loops = record_loops(monkeypatch)
    with imposed(policy):
        quietly(sm.fit_many, rain_model("cv"), {"x": X}, rain_series(1))
    assert any(of_few != of_many for of_few, of_many in loops) == has_loops
