"""Models and column codings as plain data, for saved fits."""

import dataclasses
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from semimix_jax.compiler.forks import refuse_if_forked
from semimix_jax.data.codings import Coding
from semimix_jax.errors import ModelError
from semimix_jax.families.base import Family
from semimix_jax.language.mixture import Mixture
from semimix_jax.results.io import schema
from semimix_jax.results.io.values import Record, Saved
from semimix_jax.terms.base import Term

_Declared = TypeVar("_Declared")


def to_plain(value: Saved) -> Saved:
    """A form, a coding, or a field of a family."""
    if isinstance(value, Family):
        return {"kind": "Family"} | _family_to_plain(value)
    if type(value) in schema.VALUES:
        omitted = schema.ADDED_FIELDS.get(type(value), {}).keys() - newer_fields(value)
        fields = {name: to_plain(entry) for name, entry in _fields(value).items() if name not in omitted}
        return {"kind": _saved_name(type(value))} | fields
    if isinstance(value, Term):
        return {"kind": "Term", "place": _place(type(value)), "fields": _rebuilding_fields("term", value)}
    if type(value) in schema.SPANS:
        return {"kind": schema.SPANS[type(value)], "value": float(value)}
    if isinstance(value, dict | list):
        return {"kind": "Value", "value": value}
    return [to_plain(entry) for entry in value] if isinstance(value, tuple) else value


def from_plain(value: Saved) -> Saved:
    if isinstance(value, list):
        return tuple(from_plain(entry) for entry in value)
    if not isinstance(value, dict):
        return value[()] if isinstance(value, np.ndarray) else value
    if value["kind"] in ("Family", "Value"):
        return _family_from_plain(value) if value["kind"] == "Family" else value["value"]
    if value["kind"] == "Term":
        return _term_from_plain(value)
    for span, name in schema.SPANS.items():
        if value["kind"] == name:
            return span(value["value"])
    kind = {listing.name: kind for kind, listing in schema.VALUES.items()}[value["kind"]]
    fields = {name: from_plain(entry) for name, entry in value.items() if name != "kind"}
    listed = fields.pop(schema.LISTED_FIELD[kind]) if kind in schema.LISTED_FIELD else ()
    return kind(*listed, **schema.ADDED_FIELDS.get(kind, {}) | fields)


def newer_fields(declared: object) -> set[str]:
    """Those whose values a file of version 3 cannot hold."""
    added = schema.ADDED_FIELDS.get(type(declared), {})
    return {name for name, earlier in added.items() if getattr(declared, name) != earlier}


def codings_from_plain(plain: Record) -> dict[str, Coding]:
    return {name: from_plain(coding) for name, coding in plain.items()}


def model_to_plain(model: Mixture) -> Record:
    components = [{"name": name} | _family_to_plain(family) for name, family in model.components.items()]
    labels = {} if model.labels is None else {"labels": to_plain(model.labels)}
    return {"components": components, "weights": to_plain(model.weights)} | labels


def model_from_plain(plain: Record) -> Mixture:
    components = {entry["name"]: _family_from_plain(entry) for entry in plain["components"]}
    return Mixture(components, from_plain(plain["weights"]), from_plain(plain.get("labels")))


def _saved_name(kind: type) -> str:
    saved = schema.VALUES.get(kind) or schema.FAMILIES.get(kind)
    return saved.name if saved else kind.__name__


def _term_from_plain(plain: Record) -> Term:
    """A user's term: the latest class in the saved place, or else one that has moved into or out of a script."""
    module, name = plain["place"]
    found = [kind for kind in _descendants(Term) if kind.__qualname__ == name and kind not in schema.VALUES]
    moved = [kind for kind in found if "__main__" in (kind.__module__, module)]
    found = [kind for kind in found if kind.__module__ == module] or moved
    term = _built(found[-1], {n: from_plain(v) for n, v in plain["fields"].items()}) if found else None
    if term is None:
        raise ModelError(
            f"This fit uses the term {name} from {module!r}, with the fields {list(plain['fields'])}. "
            "Define or import that class, then load again."
        )
    return term


def _fields(declared: Any) -> Record:
    """Those that the schema lists; for any other class, those of its constructor."""
    saved = schema.VALUES.get(type(declared)) or schema.FAMILIES.get(type(declared))
    names = saved.fields if saved else [field.name for field in dataclasses.fields(declared) if field.init]
    return {name: getattr(declared, name) for name in names}


def _rebuilding_fields(what: str, declared: Family | Term) -> Record:
    """Its fields as plain data, if they give it back."""
    kind, fields = type(declared), _fields(declared)
    rebuilt = _built(kind, fields)
    if rebuilt is None or repr(_fields(rebuilt)) != repr(fields):
        raise ModelError(
            f"Cannot save the {what} {kind.__name__}: calling it with its own fields does not give it back. "
            "Let its constructor take each field by name, and keep the value it is given."
        )
    return {name: to_plain(value) for name, value in fields.items()}


def _family_to_plain(family: Family) -> Record:
    kind, fields = type(family), _rebuilding_fields("family", family)
    return {
        "family": _saved_name(kind),
        "package": _package(kind),
        "place": _place(kind),
        "probe": None if _package(kind) == schema.PACKAGE else _probe(family),
        "fields": fields,
    }


def _family_from_plain(plain: Record) -> Family:
    """The saved family, from the classes that are already defined. A file never causes an import."""
    name, place, fields = plain["family"], plain["place"], {n: from_plain(v) for n, v in plain["fields"].items()}
    is_ours = plain["package"] == schema.PACKAGE
    found = [k for k in _descendants(Family) if _saved_name(k) == name and (_package(k) == schema.PACKAGE) == is_ours]
    if is_ours or place is None:
        found = [kind for kind in found if _package(kind) == plain["package"]] or found
    elif "<locals>" not in place[1] and place in map(_place, found):
        found = [kind for kind in found if _place(kind) == place]
    else:
        # A class may have moved into or out of a script, and a function makes many under one name.
        moved = [kind for kind in found if _place(kind) == place or "__main__" in (kind.__module__, place[0])]
        found = [kind for kind in moved if _answers(_built(kind, fields), plain["probe"])][-1:]
    if not found:
        raise ModelError(
            f"This fit uses the family {name} from {place[0] if place else plain['package']!r}. "
            "Define or import that class, with the same density, then load again."
        )
    if len(places := sorted({".".join(_place(kind)) for kind in found})) > 1:
        raise ModelError(
            f"This fit uses a family {name}, and its file is too old to say which of {', '.join(places)} it is. "
            "Load it where only the right one is imported, and save it again."
        )
    try:
        return found[-1](**fields)  # the latest, where a cell was run again
    except TypeError as error:
        raise ModelError(
            f"The family {name} no longer takes the saved fields {list(fields)} ({error}). Define it as it was."
        ) from error


def _built(kind: type[_Declared], fields: Record) -> _Declared | None:
    try:
        return kind(**fields)
    except (TypeError, ValueError):
        return None


def _probe(family: Family) -> np.ndarray | None:
    """The log density at a few fixed points, which tells a family from another of its name."""
    refuse_if_forked()
    with jax.enable_x64(True), jax.debug_nans(False):
        values = {
            name: jnp.asarray(7.0) if domain.whole else domain.from_real(jnp.asarray(0.3 + 0.2 * position))
            for position, (name, domain) in enumerate(family.domains.items())
        }
        try:
            return np.asarray(family.log_density(jnp.array([0.5, 1.0, 2.0, 5.0]), **values))
        except Exception:  # a user's density need not take these values; the class is then known by its place alone
            return None


def _answers(family: Family | None, probe: np.ndarray | None) -> bool:
    found = None if family is None else _probe(family)
    return found is not None and probe is not None and np.allclose(found, probe, equal_nan=True)


def _place(family: type) -> list[str]:
    if saved := schema.FAMILIES.get(family):
        return [f"{schema.PACKAGE}.language.{saved.module}", saved.name]
    return [family.__module__, family.__qualname__]


def _package(family: type) -> str:
    return family.__module__.partition(".")[0]


def _descendants(parent: type) -> Iterator[type]:
    children: list[type] = parent.__subclasses__()
    for child in children:
        yield child
        yield from _descendants(child)
