"""Saved files, and ways to reopen or alter one."""

import zipfile
from pathlib import Path

import semimix_jax as sm

SAVED = Path(__file__).parent / "saved" / "version-1"


def rewritten(path, **members):
    with zipfile.ZipFile(SAVED / "rain.semimix") as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            target.writestr(name, members.get(name, lambda same: same)(source.read(name)))
    return path


def reopened(result, folder):
    result.save(folder / "saved")
    return sm.load(folder / "saved")
