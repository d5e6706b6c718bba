"""Names the parameters other than the fixed effects."""

from collections.abc import Sequence

from tlmm.design.design import Design
from tlmm.likelihood.user_scale import component_kinds


def serial_names(design: Design) -> list[str]:
    errors = design.problem.errors
    if not errors.correlation:
        return []
    return list(errors.correlation.named(errors.serial_start, errors.axis))


def skew_names(design: Design) -> list[str]:
    return (
        [f"skew[{column}]" for column in design.terms[-1].columns] if design.problem.n_skews else []
    )


def _entry_name(matrix: str, labels: Sequence[str], row: int, column: int) -> str:
    distinct = dict.fromkeys([labels[column], labels[row]])
    return f"{matrix}[{', '.join(distinct)}]"


def component_names(design: Design) -> list[str]:
    """A label for each parameter besides the fixed effects, such as "id[Intercept, age]"."""
    serial = serial_names(design)
    shapes = design.problem.tails.labels
    names = []
    for kind, row, column, term in component_kinds(design.problem):
        if kind == "psi":
            label = design.terms[term]
            is_smooth = label.factor is None
            name = label.name if is_smooth else _entry_name(label.name, label.columns, row, column)
        elif kind == "skew":
            name = skew_names(design)[row]
        elif kind == "sigma":
            name = _entry_name("error", design.responses, row, column)
        elif kind in ("level", "ratio"):
            name = "error" if kind == "level" else "error_ratio"
            if design.levels is not None:
                name += f"[{design.levels.labels[row]}]"
        elif kind == "coefficient":
            name = f"variance[{design.variance_names[row]}]"
        elif kind == "serial":
            name = serial[row]
        else:
            name = shapes[row]
        names.append(name)
    return names
