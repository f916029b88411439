"""A job's program as a user gets it, with all that `bind` needs."""

from dataclasses import replace

import numpy as np

from semimix_jax.compiler.dealing import Dealer
from semimix_jax.compiler.lowering import Job
from semimix_jax.compiler.program import Program


def bindable(job: Job) -> Program:
    """Its count of rows is static, so `bind` can check it even inside a `jit`.

    Our own compiled code must not be given this program: it would be compiled again for every count.
    """
    weights = job.dataset.case_weights
    if np.isnan(weights).any():  # lowering leaves such rows out, but `bind` may give them a weight
        job = job.with_dataset(replace(job.dataset, case_weights=np.nan_to_num(weights)))
    dealer = Dealer.of(job.program.problem, job.dataset).for_binding(job.options.seed)
    return replace(job.program, _length=len(job.dataset), _dealer=dealer)
