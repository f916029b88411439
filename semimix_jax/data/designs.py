"""Which coefficients a list of terms has. This follows from the terms and their columns' levels, never from the rows.

A coefficient multiplies some numeric columns and one level of each categorical column of its term. Its *effect* is
those numeric columns, with the categorical ones that are not at their first level. Each effect belongs to the smallest
term that has it, and the empty effect to the intercept. So the design spans every cell of every term, and has full
rank whenever the data fill those cells.
"""

import itertools
import math
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass

from semimix_jax.data.codings import Coding, Levels

Product = tuple[tuple[str, int | None], ...]  # columns, each with a level's position if it is categorical


@dataclass(frozen=True)
class CodedTerm:
    """One entry of a `Linear` or of `slopes`.

    Attributes:
        name: As the user wrote it.
        columns: The columns that it multiplies.
        level_counts: How many levels each of its categorical columns has.
        factor_sets: For each of its effects, the categorical columns that are not at their first level.
        contrasted: The columns whose first level is left out because the rest of the interaction is a term too.
    """

    name: str
    columns: tuple[str, ...]
    level_counts: Mapping[str, int]
    factor_sets: frozenset[frozenset[str]]
    contrasted: frozenset[str]

    @property
    def width(self) -> int:
        """The number of coefficients."""
        return sum(math.prod(self.level_counts[name] - 1 for name in effect) for effect in self.factor_sets)

    def cells(self) -> Iterator[Product]:
        """The products that it has before any are left to the intercept or to other terms."""
        choices = (range(name in self.contrasted, count) for name, count in self.level_counts.items())
        for levels in itertools.product(*choices):
            cell = dict(zip(self.level_counts, levels))
            yield tuple((name, cell.get(name)) for name in self.columns)

    def products(self) -> Iterator[Product]:
        """What each coefficient multiplies."""
        return (cell for cell in self.cells() if frozenset(name for name, level in cell if level) in self.factor_sets)


def coded_terms(names: Iterable[str], codings: Mapping[str, Coding]) -> list[CodedTerm]:
    """The terms in the order given. Saved fits are read by this layout, so it must stay as it is."""
    columns_of = {name: factors_of(name, codings) for name in names}
    declared = [set(), *map(set, columns_of.values())]
    taken: set[tuple[tuple[str, ...], frozenset[str]]] = {((), frozenset())}
    terms = {}
    for name, columns in sorted(columns_of.items(), key=lambda entry: len(set(entry[1]))):
        counts = {c: len(coding.levels) for c in columns if isinstance(coding := codings[c], Levels)}
        numeric = tuple(sorted(column for column in columns if column not in counts))
        contrasted = frozenset(column for column in counts if set(columns) - {column} in declared)
        factor_sets = frozenset(s for s in _subsets(list(counts)) if s >= contrasted and (numeric, s) not in taken)
        taken |= {(numeric, effect) for effect in factor_sets}
        terms[name] = CodedTerm(name, tuple(columns), counts, factor_sets, contrasted)
    return [terms[name] for name in columns_of]


def _subsets(names: list[str]) -> Iterator[frozenset[str]]:
    for size in range(len(names) + 1):
        yield from map(frozenset, itertools.combinations(names, size))


def factors_of(name: str, available: Container[str]) -> list[str]:
    """The columns that a predictor multiplies: itself if it is `available`, and otherwise its parts between colons."""
    return [name] if ":" not in name or name in available else [part.strip() for part in name.split(":")]
