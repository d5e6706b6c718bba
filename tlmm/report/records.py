"""What a summary or a table of fits is made from. A number that is not known is NaN."""

from dataclasses import dataclass

from tlmm.report.label_record import Label


@dataclass(frozen=True)
class Coefficient:
    """A fixed effect, with its test and its interval."""

    name: str
    estimate: float
    se: float
    df: float
    statistic: float
    pvalue: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Smooth:
    """A curve's effective degrees of freedom, and the F test that it is flat."""

    name: str
    edf: float
    statistic: float
    df_num: float
    df_den: float
    pvalue: float


@dataclass(frozen=True)
class Component:
    """A parameter other than a fixed effect.

    Attributes
    ----------
    root
        The square root of a scale on the diagonal.
    correlation
        For an entry off the diagonal.
    status
        Why there is no standard error, or "".
    is_scale
        False for the parameters of a variance formula, a correlation structure or a family.
    """

    name: str
    estimate: float
    se: float
    root: float
    correlation: float
    status: str
    is_scale: bool


@dataclass(frozen=True)
class VisitMatrix:
    """The errors' scale at each visit, and their correlations. `level` is "" if all share it."""

    time: str
    level: str
    visits: list[str]
    scales: list[float]
    correlations: list[list[float]]


@dataclass(frozen=True)
class Criteria:
    """The likelihood and the counts.

    `criterion` is what was maximised, such as "REML". `accuracy` says how `llf` was computed, or is
    empty for a closed form.
    """

    criterion: str
    is_restricted: bool
    llf: float
    llf_error: float
    accuracy: str
    aic: float
    bic: float
    n_params: int
    n_observations: int
    n_groups: int


@dataclass(frozen=True)
class Description:
    """The model and its data.

    Attributes
    ----------
    chosen, chosen_by_name
        What tlmm chose, in words and as options.
    groups, errors, censoring
        The grouping factors, the errors' structure and the counts of censored rows, in words.
    n_rows
        Given only for several responses, where it differs from the number of observations.
    n_dropped
        The rows left out for missing values.
    """

    title: str
    formula: str
    chosen: str
    chosen_by_name: str
    groups: str
    errors: str
    censoring: str
    n_rows: int | None
    n_dropped: int


@dataclass(frozen=True)
class Summary:
    """One fit in full. `has_df` tells t tests from z tests; intervals have level 1 - `alpha`."""

    description: Description
    criteria: Criteria
    coefficients: list[Coefficient]
    smooths: list[Smooth]
    components: list[Component]
    visit_matrices: list[VisitMatrix]
    alpha: float
    has_df: bool
    scales_are_variances: bool
    notes: list[str]
    warnings: list[str]


@dataclass(frozen=True)
class Entry:
    """A parameter in a table of fits. `status` says why it has no `se` and no `interval`."""

    estimate: float
    se: float
    interval: tuple[float, float] | None
    status: str
    pvalue: float | None = None


@dataclass(frozen=True)
class Column:
    """One fit in a table of fits, with its parameters by their labels."""

    heading: str
    fixed_effects: dict[Label, Entry]
    scales: dict[Label, Entry]
    other_parameters: dict[Label, Entry]
    group_counts: dict[Label, int]
    criteria: Criteria
    scales_are_variances: bool
    warnings: list[str]
