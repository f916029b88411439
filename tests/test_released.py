"""Every public name and signature of every release still works. The listings in `released/` are never rewritten."""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest
from interface import breaks, exported, function_behind, interface, members, read_listing

import semimix_jax as sm

LISTINGS = {path.stem: read_listing(path) for path in sorted(Path(__file__).with_name("released").glob("*.txt"))}

DOCS = Path(__file__).parents[1] / "docs"

# The first two releases have different defaults here, and the second's hold. Nothing is ever added to this.
DISAGREEMENTS = {
    "bootstrap": ("kind='parametric'", "kind=None"),
    **dict.fromkeys(["Fit.curve", "MixingFit.curve", "SymmetricFit.curve"], ("debias=False", "debias=None")),
}
# These defaults are now None, which on a CPU stands for the same figures.
FOLLOW_THE_DEVICE = re.compile(r"memory=(536870912|4000000000\.0)")


def broken(release):
    now, promised = interface(), dict(LISTINGS[release])
    for name, (first, second) in DISAGREEMENTS.items() if release == "version-1" else ():
        promised[name] = promised[name].replace(first, second)
    promised = {name: old and FOLLOW_THE_DEVICE.sub("memory=None", old) for name, old in promised.items()}
    for name, old in promised.items():  # in a family, these stand for its parameters, which an override may name
        owner = getattr(sm, name.partition(".")[0], None)
        if old == "(*args, **params)" and now.get(name) == f"({', '.join(getattr(owner, 'domains', ()))})":
            promised[name] = now[name]
    return {name: (old, now.get(name)) for name, old in promised.items() if breaks(old, now.get(name))}


def stray_members():
    """New members must be in the reference. It shows any docstring, so a method must be named in the manual too."""
    released = {name for listing in LISTINGS.values() for name in listing}
    reference = "".join(page.read_text() for page in DOCS.glob("reference/*.md"))
    listed = re.findall(r"^::: .*\.(\w+)$", reference, re.MULTILINE)
    manual = "".join(page.read_text() for page in DOCS.glob("*.md"))

    def is_documented(cls, name, member):
        if any(re.search(rf"^ +{name}: ", base.__doc__ or "", re.MULTILINE) for base in cls.__mro__):
            return True
        if name in getattr(cls, "domains", ()):  # a family's parameters are in its signature
            return True
        has_docstring = inspect.isfunction(function_behind(member)) and inspect.getdoc(getattr(cls, name))
        return has_docstring and re.search(rf"[`.]{name}[`(]", manual)

    def is_released(cls, name):
        return any(f"{names.get(base)}.{name}" in released for base in cls.__mro__)

    names = {cls: name for name, cls in exported().items() if inspect.isclass(cls)}
    return [
        f"{label}.{name}"
        for cls, label in names.items()
        for name, member in members(cls).items()
        if name[0] != "_" and not is_released(cls, name)
        if not (cls.__name__ in listed and is_documented(cls, name, member))
    ]


@pytest.mark.parametrize("release", sorted({"version-1", "version-2", *LISTINGS}))
def test_all_that_was_released_is_still_there(release):
    assert broken(release) == {}


def test_a_new_member_is_documented_or_has_an_underscore():
    assert stray_members() == []


def test_a_loss_or_a_stray_helper_is_found(monkeypatch):
    def helper(self):
        """A docstring alone does not make it public."""

    monkeypatch.delattr(sm.Options, "key")
    monkeypatch.setattr(sm.Fit.summary, "__defaults__", (0.9,))
    monkeypatch.setattr(sm.Profile, "tidy_up", helper, raising=False)
    monkeypatch.setattr(sm.Profile, "_tidy_up", helper, raising=False)
    assert set(broken("version-1")) == {"Options.key", "Fit.summary", "MixingFit.summary", "SymmetricFit.summary"}
    assert stray_members() == ["Profile.tidy_up"]


@pytest.mark.parametrize(
    ("new", "is_broken"),
    [
        ("(a, b=1, *, c=2, **rest)", False),
        ("(a, b=1, d=3, *, e=4, c=2, **others)", False),
        ("(a=0, b=1, c=2, **rest)", False),
        ("(a, *, c=2, **rest)", True),
        ("(a, renamed=1, *, c=2, **rest)", True),
        ("(a, d=3, b=1, *, c=2, **rest)", True),
        ("(a, *, b=1, c=2, **rest)", True),
        ("(a, /, b=1, *, c=2, **rest)", True),
        ("(a, b=0, *, c=2, **rest)", True),
        ("(a, b, *, c=2, **rest)", True),
        ("(a, b=1, *, c=2, d, **rest)", True),
        ("(a, b=1, *, c=2)", True),
        ("", True),
        (None, True),
    ],
)
def test_which_changes_of_a_signature_break_a_caller(new, is_broken):
    assert breaks("(a, b=1, *, c=2, **rest)", new) == is_broken


def test_the_key_of_the_options_is_that_of_the_seed():
    np.testing.assert_array_equal(sm.Options(seed=7).key, np.array([0, 7], np.uint32), strict=True)
