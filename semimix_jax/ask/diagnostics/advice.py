"""The model to try for each kind of misfit, given the one that was fitted."""

from semimix_jax.ask.diagnostics.residuals import Covariate, Neighbours, Residuals
from semimix_jax.language.mixture import labels_of
from semimix_jax.terms.base import Term, columns_read, parts_of, predictors


def for_shape(cases: Residuals) -> str:
    return f"Try {_one_more(cases)}{_or_wider(cases)}."


def for_dispersion(cases: Residuals, is_too_wide: bool) -> str:
    if is_too_wide:
        wider = _wider(cases)
        return f"Try {wider + ', or ' if wider else 'a Global in place of any known spread, or '}{_one_more(cases)}."
    if cases.estimate.job.structure.is_discrete:
        return "The counts vary too little. Try a Binomial if they have a greatest value, or fewer components."
    return "Try a Global in place of any known spread, or a smaller bandwidth for a steep mean."


def for_zeros(cases: Residuals, are_too_many: bool) -> str:
    structure = cases.estimate.job.structure
    if not structure.is_discrete:
        return "Try weights=Global(), or a smaller bandwidth for the weights."
    if are_too_many and structure.atom is None:
        return f"Try a Zero() among the components, which makes a zero-inflated model{_or_wider(cases)}."
    return "Try a hurdle model, which fits the zeros on their own: Zero() beside Positive(...), with free weights."


def for_outliers(cases: Residuals) -> str:
    return f"Look for mistakes in those rows. If they are sound, try {_wider(cases) or _one_more(cases)}."


def for_pattern(cases: Residuals, covariate: Covariate, *, of_spread: bool) -> str:
    """A term for the covariate, in the parameters that could explain the pattern and lack one."""
    job, name = cases.estimate.job, covariate.name
    term = f"Spline({name!r}{'' if covariate.period is None else f', period={covariate.period:g}'})"
    if covariate.has_levels:
        term = f"Linear({name!r}) or Random({name!r})"
    if not (keys := _keys(cases, of_spread=of_spread)):
        return f"Try {_wider(cases) or _one_more(cases)}, with {term} in what sets the spread."
    forms = {key: job.model.forms.get(key) for key in keys} | {"the weights": job.model.weights}
    if len(job.model.names) == 1:
        del forms["the weights"]

    def has_such_a_term(form: object) -> bool:
        terms = [form] if covariate.has_levels else filter(_is_smooth, parts_of(form).values() or [form])
        return any(name in columns_read(own, job.dataset.columns) for own in terms)

    lacking = [place for place, form in forms.items() if not has_such_a_term(form)]
    if not lacking and covariate.has_levels:
        return f"Try an interaction of {name!r} with another column, or {_wider(cases) or _one_more(cases)}."
    if not lacking:
        return "Its curve may be too stiff. Try a Spline with a larger size, or a Local with a smaller bandwidth."
    has_slope = any(name in predictors(forms[place]) for place in lacking)
    return f"Try {term} in {' or '.join(lacking)}{', in place of the straight line' * has_slope}."


def for_dependence(cases: Residuals, neighbours: Neighbours) -> str:
    return labels_of(cases.estimate.job.model)._for_dependence(_with_clusters(cases, neighbours))


def after_dependence(cases: Residuals, neighbours: Neighbours) -> str:
    """What precedes the advice of the other tests."""
    remedy = labels_of(cases.estimate.job.model)._first_remedy(_with_clusters(cases, neighbours))
    return f"The rows are dependent, which alone can cause this. First {remedy}, and check again. If it remains:"


def _with_clusters(cases: Residuals, neighbours: Neighbours) -> str:
    if neighbours.cluster is not None:
        return f"fit with cluster={neighbours.cluster!r}"
    return "fit with cluster=, such as the year" if cases.clusters is None else "give cluster= larger clusters"


def along(covariate: Covariate) -> str:
    return f"the levels of {covariate.name}" if covariate.has_levels else f"a curve in {covariate.label}"


def _is_smooth(form: object) -> bool:
    return isinstance(form, Term) and form._is_flexible


def _keys(cases: Residuals, *, of_spread: bool) -> tuple[str, ...]:
    """The parameters that set the components' means, or their spreads."""
    structure = cases.estimate.job.structure
    names = [family._spread if of_spread else family._location for family in cases.estimate.job.model.families]
    return tuple(structure.key(component, name) for component, name in enumerate(names) if name)


def _wider(cases: Residuals) -> str:
    families = (family for family in cases.estimate.job.model.families if family._wider)
    return next((f"{family._wider} in place of {family.label}" for family in families), "")


def _or_wider(cases: Residuals) -> str:
    return f", or {wider}" if (wider := _wider(cases)) else ""


def _one_more(cases: Residuals) -> str:
    families = (family for family in cases.estimate.job.model.families if family.support != "zero")
    return f"one more {next((family.label + ' ' for family in families if not family.unknown_density), '')}component"
