"""Every model of the zoo gives its recorded answers, and a batch gives those of its members under both policies."""

import os
import subprocess
import sys

import pytest
from processes import TESTS
from recorded import batch_answers, recorded, single_answers
from statuses import status_of
from traces import record_loops
from zoo import ROWS, ZOO, assert_close

from semimix_jax.numerics.policy import ACCELERATOR, imposed


@pytest.mark.quick_for("rain", "gaussians")
@pytest.mark.parametrize("name", ZOO)
def test_a_batch_equals_its_members_and_both_equal_the_record(name):
    fits, together = batch_answers(ZOO[name])
    assert_close(together, recorded(name, "batch"))
    for series in (0, 1):
        fit, alone = single_answers(ZOO[name], series)
        if series == 0:
            assert_close(alone, recorded(name, "single"))
        del alone["summary"]
        assert_close({key: values[series] for key, values in together.items()}, alone)
        assert fits.status[series] == status_of(fit)


@pytest.mark.quick_for("rain")
@pytest.mark.parametrize("name", ZOO)
def test_an_accelerators_policy_gives_the_same_with_no_loop_over_series_or_steps(name, monkeypatch):
    loops = record_loops(monkeypatch)
    with imposed(ACCELERATOR):
        _, together = batch_answers(ZOO[name])
    assert_close(together, recorded(name, "batch"))
    assert len(loops) >= 3
    for of_few, of_many in loops:
        assert of_few == of_many
        assert name != "chain" or 0 < max(of_many, default=1) < ROWS / 10


@pytest.mark.slow
def test_optimised_code_gives_the_record_too(tmp_path):
    """The other tests switch most of XLA's optimisations off, and users do not."""
    code = (
        "from recorded import *; from zoo import assert_close\n"
        "for name in ('gaussians', 'splines', 'chain'):\n"
        "    assert_close(batch_answers(ZOO[name])[1], recorded(name, 'batch'))\n"
        "    assert_close(single_answers(ZOO[name])[1], recorded(name, 'single'))"
    )
    settings = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "0", "XDG_CACHE_HOME": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], cwd=TESTS, env=settings, check=True)
