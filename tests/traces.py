"""What traced programs hold."""

import equinox as eqx
import jax
import jax.extend

from semimix_jax.runtime import batches


def equations(jaxpr):
    """All of them, as an accelerator has them: the branch that is kept for a CPU is left out."""
    for equation in jaxpr.eqns:
        yield equation
        params = dict(equation.params)
        if platforms := params.get("branches_platforms"):
            params["branches"] = [own for own, names in zip(params["branches"], platforms) if names != ("cpu",)]
        for part in jax.tree.leaves(list(params.values())):
            if hasattr(part, "eqns"):
                yield from equations(part)


def loop_lengths(jaxpr):
    return [equation.params["length"] for equation in equations(jaxpr) if equation.primitive.name == "scan"]


def record_loops(monkeypatch):
    """A list that gains, for each call of a batch, the lengths of its loops for a block of 2 series and of 7."""
    found, run = [], batches._run_blocks

    def recording(function, devices, width, shared, each, is_member):
        assert len(is_member) == width  # no call takes blocks in turn
        arrays, static = eqx.partition(shared, eqx.is_array)
        first = jax.tree.map(lambda array: array[0], each)
        one = jax.make_jaxpr(lambda own, arrays: function(eqx.combine(arrays, static), own))(first, arrays)
        axes = [0] * len(jax.tree.leaves(each)) + [None] * len(jax.tree.leaves(arrays))

        def of_a_block(count):
            blocks = [
                jax.ShapeDtypeStruct((count,) * (axis == 0) + own.shape, own.dtype)
                for own, axis in zip(one.in_avals, axes)
            ]
            return loop_lengths(jax.make_jaxpr(jax.vmap(jax.extend.core.jaxpr_as_fun(one), axes))(*blocks))

        found.append((of_a_block(2), of_a_block(7)))
        return run(function, devices, width, shared, each, is_member)

    monkeypatch.setattr(batches, "_run_blocks", recording)
    return found
