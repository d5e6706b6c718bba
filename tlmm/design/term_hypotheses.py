"""The hypothesis of each fixed term in an analysis of variance."""

import numpy as np

from tlmm.design.design import Design
from tlmm.formula.matrices import Matrix, TermColumns
from tlmm.inference import anova
from tlmm.inference.combinations import Combinations
from tlmm.linalg.arrays import Array


def _terms(design: Design) -> tuple[list[TermColumns], list[int]]:
    """The fixed terms with their columns in the coordinates of X, and the response of each."""
    problem = design.problem
    root_weight = problem.multiplier * problem.units.responses[design.response]
    terms = []
    responses = []
    for response, matrix in design.blueprint.fixed.pieces:
        assert isinstance(matrix, Matrix)
        for term in matrix.terms(design.frame):
            columns = term.balanced[:, design.value_rows] * root_weight
            columns = columns * (design.response == response)
            terms.append(term._replace(balanced=columns @ problem.X.T / problem.n_values))
            responses.append(response)
    return terms, responses


def _contains(terms: list[TermColumns], responses: list[int]) -> Array:
    """[j, k] says whether term j is term k with more factors, for the same response."""
    adds_factors = [
        [a.factors > b.factors and a.numeric == b.numeric for b in terms] for a in terms
    ]
    return np.array(adds_factors) & np.equal.outer(responses, responses)


def term_hypotheses(design: Design, beta: Array, type: int) -> dict[str, Combinations]:
    """For each term but the intercept, what its test of type 2 or 3 sets to zero."""
    terms, responses = _terms(design)
    if not terms:
        return {}
    columns = [term.balanced for term in terms]
    if type == 3:
        contrasts = anova.type_three(columns)
    else:
        contrasts = anova.type_two(columns, _contains(terms, responses))

    units = design.problem.units
    beta = beta - units.standardise_beta(0 * units.origin)
    for term in terms:
        if not term.factors:
            # No test involves the intercept, whose size would cost digits.
            beta[np.abs(term.balanced[0]).argmax()] = 0

    hypotheses = {}
    for term, response, lines in zip(terms, responses, contrasts, strict=True):
        if term.factors:
            prefix = f"{design.responses[response]}:" if len(design.responses) > 1 else ""
            hypotheses[prefix + term.name] = Combinations(lines, lines @ beta)
    return hypotheses
