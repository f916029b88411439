"""Tests of `results/io/schema.py`: today's code writes the format that the released one wrote."""

import dataclasses
import json
import zipfile

import numpy as np
import pytest
from files import SAVED
from zoo import GAUSSIANS, ROWS, quietly

import semimix_jax as sm
from semimix_jax.ask.checks.table import STATUSES
from semimix_jax.results.io import schema
from semimix_jax.results.io.archive import read_archive


def assert_same_format(found, expected, where=""):
    """Names and text are the same. The earliest files lack some optional keys, and numbers may have been rounded."""
    assert type(found) is type(expected), where
    if isinstance(expected, dict) and expected.keys() & {"$array", "$chunks"}:  # any member may hold it
        assert "$array" in found, where
    elif isinstance(expected, dict):
        assert set(found) >= set(expected), where
        for key in expected:
            assert_same_format(found[key], expected[key], f"{where}/{key}")
    elif isinstance(expected, list):
        for one, other in zip(found, expected, strict=True):
            assert_same_format(one, other, where)
    else:
        assert found == (pytest.approx(expected) if isinstance(expected, float) else expected), where


# That one has random effects, so its likelihood is migrated.
UNCHANGED = sorted({*SAVED.parent.glob("version-[234]/*.semimix")} - {SAVED.with_name("version-3") / "terms.semimix"})


@pytest.mark.parametrize("path", UNCHANGED, ids=lambda path: path.name)
def test_a_released_file_is_written_again_as_it_was(path, tmp_path):
    sm.load(path).save(tmp_path / "again")
    headers = []
    for each in (tmp_path / "again", path):
        with zipfile.ZipFile(each) as archive:
            headers.append(json.loads(archive.read("header.json")))
    assert_same_format(*headers)


def test_the_schema_has_every_field_of_every_class_that_is_saved():
    for kind, saved in (schema.VALUES | schema.FAMILIES).items():
        assert saved.fields == tuple(field.name for field in dataclasses.fields(kind))
    exported = [value for value in vars(sm).values() if isinstance(value, type) and issubclass(value, sm.Family)]
    assert set(exported) == {sm.Family, *schema.FAMILIES}
    assert tuple(field.name for field in dataclasses.fields(sm.Options)) == (*schema.OPTIONS, "exact_windows", "device")
    assert {*schema.STATUS_CODES, *schema.MASKED_STATUSES} == set(STATUSES)


def test_a_status_is_saved_by_its_code_and_not_by_its_gravity(tmp_path):
    noise = np.random.default_rng(0).standard_normal(ROWS - 2)
    y = np.stack(
        [
            np.r_[noise, 12, 12.5],
            np.r_[noise, 40, 40],
            np.full(ROWS, np.nan),
            np.r_[noise, noise[:2]] + 6 * (np.arange(ROWS) % 2),
        ]
    )
    quietly(sm.fit_many, GAUSSIANS, None, y).save(tmp_path / "fits")
    assert read_archive(tmp_path / "fits")["record"]["status"].tolist() == [0, 4, 7, 0]
    assert sm.load(tmp_path / "fits").status.tolist() == ["doubtful", "collapsed", "too few rows", "ok"]
