"""Says where a model depends on an order that its user may not have chosen.

With a t on each row, correlated errors are a triangular factor times independent t variables. The
factor, and so the model, depends on the order of the rows and of the responses.
"""

from tlmm.covariance.structures.unstructured import Unstructured
from tlmm.design.design import Design
from tlmm.errors import listing


def _has_t_rows(design: Design) -> bool:
    tails = design.problem.tails
    return tails.weights_rows


def _has_unordered_visits(design: Design) -> bool:
    if design.clock is None or design.clock.kind != "levels":
        return False
    column = design.rows.columns[design.options.time]
    return column.kind == "text" or (column.kind == "category" and not column.values.cat.ordered)


def _shared_first_scale(design: Design) -> str:
    """`Unstructured(by=)` has one scale for the first visit, unless `variance_by` adds more."""
    options, clock = design.options, design.clock
    if not isinstance(options.correlation, Unstructured) or options.correlation_by is None:
        return ""
    if options.variance_by == options.correlation_by:
        return ""
    assert clock is not None and clock.levels is not None
    return (
        f"The levels of {options.correlation_by!r} share one error scale at {options.time} "
        f"{listing(clock.levels[:1])}, the first in order. To give each its own, so that the order "
        f"does not matter, pass variance_by={options.correlation_by!r}."
    )


def cautions(design: Design) -> list[str]:
    """Where the order is that of the rows, or of labels that merely sort."""
    clock = design.clock
    if clock is None:
        return []
    if _has_t_rows(design) and clock.kind in ("position", "rows"):
        return [
            f"With IndependentT and {design.problem.errors.description}, the fit depends on the "
            f"order of the rows within each {clock.blocks.name}. Unless that is their order in "
            "time, use family=tlmm.StudentT(), or a random effect in place of the correlation."
        ]
    shared = _shared_first_scale(design)
    return [shared] if shared and _has_unordered_visits(design) else []


def _arbitrary_orders(design: Design) -> list[str]:
    problem, clock = design.problem, design.clock
    orders = []
    if _has_t_rows(design):
        if len(design.responses) > 1 and problem.errors.across_responses:
            orders.append(f"the responses ({', '.join(design.responses)})")
        if clock is not None and clock.kind == "space":
            orders.append("the rows, sorted by their coordinates")
        if clock is not None and clock.levels is not None and _has_unordered_visits(design):
            orders.append(f"the visits ({listing(clock.levels)})")
    has_t_effects = problem.tails.has_t_effects
    for label, term in zip(design.terms, problem.terms, strict=True):
        if has_t_effects and any(len(block) > 1 for block in term.blocks):
            orders.append(f"the effects of {label.name} ({', '.join(label.columns)})")
    return orders


def notes(design: Design) -> list[str]:
    texts = [
        f"With IndependentT, the fit depends on the order of {order}: each is t given those "
        "before it."
        for order in _arbitrary_orders(design)
    ]
    shared = _shared_first_scale(design)
    return [*texts, shared] if shared and not _has_unordered_visits(design) else texts
