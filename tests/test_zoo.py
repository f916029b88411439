"""Every model of the zoo gives its recorded answers, and a batch gives those of its members under both policies."""

import os
import subprocess
import sys

import pytest
from processes import TESTS
from recorded import batch_answers, recorded, single_answers
from statuses import status_of
from zoo import ZOO, assert_close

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
