"""What each form of the likelihood supports, and the way out where it does not.

The refusals and the manual's table of families come from here.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum

from tlmm.errors import ModelError
from tlmm.families.subject_tails import SubjectTails
from tlmm.families.tails import Tails

MOST_INTEGRATED_EFFECTS = 2  # of a censored subject, whose weight is a further dimension


class Feature(Enum):
    """Something that not every form offers. Its value is its line in the manual's table."""

    NO_SUBJECTS = "Crossed factors, smooths, or one spatial field"
    MANY_EFFECTS = "Nested factors, or more than two effects for a subject"
    UNCORRELATED_EFFECTS = "Uncorrelated effects for a subject"
    CORRELATION = "`correlation=`"
    SEVERAL_RESPONSES = "Several responses"
    CENSORING = "`censored=`"
    PRIOR = "`prior=`"
    ORTHOGONAL_INFERENCE = "CR0, CR2, CR3, and Kenward and Roger's method"
    PARAMETRIC_BOOTSTRAP = "The parametric bootstrap"
    AUTOCORRELATION = "The test and the plot of autocorrelation"
    JOINT_RESPONSES = "`conditional()` and `marginal_correlation()`"


@dataclass(frozen=True)
class Support:
    """A form offers every feature but those that it has a refusal for."""

    families: str
    refusals: Mapping[Feature, str]

    def offers(self, feature: Feature) -> bool:
        return feature not in self.refusals

    def require(self, feature: Feature, **words: str) -> None:
        """`words` fill the blanks of the refusal."""
        if not self.offers(feature):
            raise ModelError(self.refusals[feature].format(**words))


_TAKE_ANY_DESIGN = "Use family=tlmm.IndependentT() or tlmm.Normal(), which take every design."
_DEPENDENT = "a subject's censored values would not be independent given its random effects"
_OF_HEAVY_TAILS = {
    Feature.PRIOR: (
        "A prior applies to the normal model only. Add family=tlmm.Normal(), or drop prior=."
    )
}
_OF_SUBJECT_WEIGHTS = _OF_HEAVY_TAILS | {
    Feature.NO_SUBJECTS: (
        "With {reason} there are no independent subjects, and one weight for all the data would "
        "not be robust. Use family=tlmm.IndependentT(), which weights each row, or tlmm.Normal()."
    )
}
_NOT_ORTHOGONAL = (
    "{{option}} is not available with {cause}, since the fixed effects are then correlated with "
    "the scales. Leave it out, for robust standard errors and Satterthwaite's method."
)
_OF_SKEWNESS = {Feature.ORTHOGONAL_INFERENCE: _NOT_ORTHOGONAL.format(cause="skewness")}
_OF_CENSORING = {
    Feature.CORRELATION: (
        f"censored= cannot go with correlation=, as {_DEPENDENT}. Leave out correlation=, and let "
        "random intercepts and slopes correlate the rows."
    ),
    Feature.SEVERAL_RESPONSES: (
        f"censored= takes one response, as with several {_DEPENDENT}. Fit them one at a time."
    ),
    Feature.JOINT_RESPONSES: "{method} needs several responses, and censored= takes one.",
    Feature.PRIOR: "A prior does not go with censored=. Leave out prior=.",
    Feature.ORTHOGONAL_INFERENCE: _NOT_ORTHOGONAL.format(cause="censoring"),
    Feature.PARAMETRIC_BOOTSTRAP: (
        "Simulated data cannot be censored as these were, since the limits of the observed rows "
        "are not known. {way_out}"
    ),
    Feature.AUTOCORRELATION: (
        "There is no serial correlation with censored=, and so no test of it. The residuals of "
        "censored rows are expectations, whose autocorrelation would mislead. Compare fits with "
        "more random effects by tlmm.lrt()."
    ),
}

NORMAL_SUBJECTS = Support("`Normal`", {})
T_SUBJECTS = Support("`StudentT`", _OF_SUBJECT_WEIGHTS)
ELLIPTICAL_SUBJECTS = Support(
    "`Slash`, `ContaminatedNormal`",
    _OF_SUBJECT_WEIGHTS
    | {Feature.CENSORING: f"{{family}} does not take censored=. {_TAKE_ANY_DESIGN}"},
)
SKEWED_SUBJECTS = Support(
    "`SkewT`",
    _OF_SUBJECT_WEIGHTS
    | _OF_SKEWNESS
    | {
        Feature.CENSORING: (
            "SkewT does not take censored=, as its likelihood would lose its closed form. Use "
            "family=tlmm.IndependentT(skew=True), which has skewed errors."
        ),
        Feature.UNCORRELATED_EFFECTS: (
            "SkewT skews a subject's effects by a variable that they share, so they cannot be "
            "uncorrelated. Write them in one term with a single |, and leave out random_structure=."
        ),
        Feature.JOINT_RESPONSES: (
            "{method} needs responses that are jointly t or normal. Under SkewT one response is "
            "not linear in another. Use StudentT, or impute()."
        ),
    },
)
INDEPENDENT_ROWS = Support(
    "`IndependentT`",
    _OF_HEAVY_TAILS
    | {
        Feature.JOINT_RESPONSES: (
            "{method} needs responses that are jointly t or normal, with one nu for effects and "
            "errors. Use StudentT or Normal, or impute()."
        )
    },
)
SKEWED_ROWS = Support("`IndependentT(skew=True)`", {**INDEPENDENT_ROWS.refusals, **_OF_SKEWNESS})
CENSORED_ROWS = Support("Censored `Normal` or `IndependentT`", _OF_CENSORING)
CENSORED_SUBJECTS = Support(
    "Censored `StudentT`",
    _OF_SUBJECT_WEIGHTS
    | _OF_CENSORING
    | {
        Feature.MANY_EFFECTS: (
            "With censored=, StudentT takes one grouping factor with up to "
            f"{MOST_INTEGRATED_EFFECTS} effects, as it integrates over them and the subject's "
            f"weight. {_TAKE_ANY_DESIGN}"
        )
    },
)


def support_of(tails: Tails, is_censored: bool) -> Support:
    if not isinstance(tails, SubjectTails):
        if is_censored:
            return CENSORED_ROWS
        return SKEWED_ROWS if tails.is_skewed else INDEPENDENT_ROWS
    if tails.is_skewed:
        return SKEWED_SUBJECTS
    if is_censored:
        return CENSORED_SUBJECTS
    if tails.is_normal:
        return NORMAL_SUBJECTS
    return T_SUBJECTS if tails.law.nu_names else ELLIPTICAL_SUBJECTS
