"""Tests of `runtime/keys.py`."""

from dataclasses import dataclass, replace

import jax
import numpy as np

import semimix_jax as sm
from semimix_jax.infer import quantities
from semimix_jax.runtime.executables import UsersFunction
from semimix_jax.runtime.keys import key_text
from semimix_jax.terms.basis import BasisTerm


@dataclass(frozen=True)
class Square(BasisTerm):
    _columns = ("x",)

    def _basis(self, dataset):
        return {"square": dataset.columns["x"] ** 2}


class Disguised(sm.Gaussian):
    def __repr__(self):
        return "Gaussian()"


def tree_of(family):
    return jax.tree.structure(sm.compile(sm.Mixture([family]), {"x": np.arange(9.0), "y": np.arange(9.0) % 4}, "y"))


def test_programs_that_differ_have_other_keys_and_other_numbers_do_not():
    families = [sm.Gaussian(), sm.Gaussian(0.0), sm.Gaussian(sm.Linear("x")), sm.Laplace(), sm.Gaussian(7.0)]
    keys = [key_text(tree_of(family)) for family in families]
    assert None not in keys
    assert (len(set(keys)), keys[1]) == (4, keys[4])


def test_a_users_family_has_no_key_and_their_basis_leaves_no_code_in_a_program():
    assert key_text(tree_of(Disguised())) is None
    assert "Square" not in key_text(tree_of(sm.Gaussian(Square())))


def test_only_the_packages_own_named_functions_have_a_key():
    assert key_text(quantities.mean) != key_text(quantities.probability)
    assert [key_text(value) for value in (tree_of, np.sin, UsersFunction(quantities.mean), object())] == [None] * 4


def test_a_set_has_one_key_in_any_order():
    estimator = sm.compile(sm.Mixture([sm.Gaussian()]), np.arange(9.0)).estimator
    assert "{'c0.mean', 'c0.sd'}" in key_text(replace(estimator, held=frozenset(["c0.sd", "c0.mean"])))
