"""Models and column codings as plain data, for saved fits."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from semimix_jax.data.codings import Coding, Dates, Levels, ModelDates, Numbers
from semimix_jax.language.errors import ModelError
from semimix_jax.language.family import Family
from semimix_jax.language.forms import Global, Index, Linear, Local, Mixing
from semimix_jax.language.mixture import Mixture

_KINDS: dict[str, Any] = {
    k.__name__: k for k in (Global, Linear, Index, Local, Mixing, Numbers, Dates, ModelDates, Levels)
}


def to_plain(value: Any) -> Any:
    """A form or a coding."""
    if type(value) in _KINDS.values():
        return {"kind": type(value).__name__} | {
            f.name: to_plain(getattr(value, f.name)) for f in dataclasses.fields(value)
        }
    if isinstance(value, tuple):
        return [to_plain(entry) for entry in value]
    return value.isoformat() if hasattr(value, "isoformat") else value


def from_plain(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(from_plain(entry) for entry in value)
    if not isinstance(value, dict):
        return value[()] if isinstance(value, np.ndarray) else value
    kind = _KINDS[value["kind"]]
    fields = {name: from_plain(entry) for name, entry in value.items() if name != "kind"}
    return kind(*fields["columns"]) if kind in (Linear, Index) else kind(**fields)


def codings_from_plain(plain: dict[str, Any]) -> dict[str, Coding]:
    return {name: from_plain(coding) for name, coding in plain.items()}


def model_to_plain(model: Mixture) -> dict[str, Any]:
    def component(name: str, family: Any) -> dict[str, Any]:
        fields = {field.name: to_plain(getattr(family, field.name)) for field in dataclasses.fields(family)}
        return {"name": name, "family": type(family).__name__, "package": _package(type(family)), "fields": fields}

    return {"components": [component(*item) for item in model.components.items()], "weights": to_plain(model.weights)}


def model_from_plain(plain: dict[str, Any]) -> Mixture:
    components = {
        entry["name"]: _family(entry["family"], entry["package"])(
            **{n: from_plain(v) for n, v in entry["fields"].items()}
        )
        for entry in plain["components"]
    }
    return Mixture(components, from_plain(plain["weights"]))


def _package(family: type) -> str:
    return family.__module__.partition(".")[0]


def _descendants(family: type[Family]) -> Iterator[type]:
    for child in family.__subclasses__():
        yield child
        yield from _descendants(child)


def _family(name: str, package: str) -> Any:
    """The latest class of that name that is already defined. A file never causes an import."""
    is_ours = package == _package(Family)
    found = [f for f in _descendants(Family) if f.__name__ == name and (_package(f) == _package(Family)) == is_ours]
    if not found:
        raise ModelError(
            f"This fit uses the family {name} from {package!r}. Define or import that class, then load again."
        )
    return ([family for family in found if _package(family) == package] or found)[-1]
