"""Tests of `results/io/declarations.py`."""

import datetime
import json
import types

import numpy as np
import pytest
from files import reopened, rewritten
from zoo import ROWS

import semimix_jax as sm
from semimix_jax.results.io.archive import read_archive, write_archive
from semimix_jax.results.io.declarations import model_from_plain, model_to_plain


def family_in(module, name, density="jnp.log(rate) - rate * y", body=""):
    """The class that running this source as `module` defines."""
    made = types.ModuleType(module)
    source = f"""
import jax, jax.numpy as jnp, semimix_jax as sm
class {name}(sm.Family):
    rate: sm.Form = sm.parameter(sm.domains.POSITIVE)
    support = "positive"
    {body}
    def log_density(self, y, rate): return {density}
    def sample(self, key, size, rate): return jax.random.exponential(key, size) / rate
"""
    exec(source, vars(made))
    return getattr(made, name)


BY_SCALE = "-jnp.log(rate) - y / rate"


def class_loaded(plain):
    return type(model_from_plain(plain).families[0])


def test_load_takes_the_family_that_was_saved(tmp_path):
    first = family_in("lab.rates", "Exponential")
    fit = sm.fit(sm.Mixture([first()]), np.random.default_rng(0).exponential(3, ROWS))
    second = family_in("lab.scales", "Exponential", BY_SCALE)
    assert type(reopened(fit, tmp_path).model.families[0]) is first
    plain = model_to_plain(sm.Mixture([second()]))
    assert class_loaded(plain) is second
    plain["components"][0]["place"][0] = "lab.not_imported"
    with pytest.raises(sm.ModelError, match=r"Exponential from 'lab\.not_imported'"):
        class_loaded(plain)


def test_a_family_may_be_defined_again_or_leave_a_notebook():
    plain = model_to_plain(sm.Mixture([family_in("__main__", "Waiting")()]))
    again = family_in("__main__", "Waiting")
    assert class_loaded(plain) is again
    plain["components"][0]["family"] = plain["components"][0]["place"][1] = "Moved"
    other = family_in("lab.scales", "Moved", BY_SCALE)
    with pytest.raises(sm.ModelError, match="same density"):
        class_loaded(plain)
    moved = family_in("lab.rates", "Moved")
    assert class_loaded(plain) is moved is not other


def test_families_made_by_one_function_are_told_apart():
    def make(power):
        class Made(sm.Family):
            loc: sm.Form = sm.parameter(sm.domains.REAL)

            def log_density(self, y, loc):
                return -(abs(y - loc) ** power)

            def sample(self, key, size, loc):
                return loc

        return Made

    made = [make(1), make(2)]
    assert [class_loaded(model_to_plain(sm.Mixture([kind()]))) for kind in made] == made


def test_version_1_refuses_a_family_it_cannot_tell(tmp_path):
    def renamed(text):
        header = json.loads(text)
        header["model"]["components"][1] |= {"family": "Days", "package": "lab"}
        return json.dumps(header)

    path = rewritten(tmp_path / "fit", **{"header.json": renamed})
    first = type("Days", (sm.Binomial,), {"__module__": "lab.a", "__annotations__": {}})
    assert type(sm.load(path).model.families[1]) is first
    second = type("Days", (sm.Binomial,), {"__module__": "lab.b", "__annotations__": {}})
    with pytest.raises(sm.ModelError, match=rf"which of lab\.a\.Days, {second.__module__}"):
        sm.load(path)


def test_a_familys_own_fields_open_again_or_are_refused(tmp_path):
    kind = family_in("lab", "Fielded", body="kind: object = None")
    model = sm.Mixture([kind(kind=(float("inf"), datetime.date(2001, 2, 3), sm.Gaussian(0.0)))])
    write_archive(tmp_path / "file", model_to_plain(model))
    assert model_from_plain(read_archive(tmp_path / "file")) == model
    doubling = "k: int = 1\n    def __post_init__(self): object.__setattr__(self, 'k', 2 * self.k)"
    with pytest.raises(sm.ModelError, match="does not give it back"):
        model_to_plain(sm.Mixture([family_in("lab", "Doubling", body=doubling)()]))
