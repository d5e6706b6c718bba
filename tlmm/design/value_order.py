"""The order of a problem's values: one for each observed response of each row."""

from dataclasses import dataclass

import numpy as np

from tlmm.linalg.arrays import Array


@dataclass(frozen=True, eq=False)
class ValueOrder:
    """Where each value comes from.

    Attributes
    ----------
    order
        The rows in the order that the likelihood needs, or None if they are in it already.
    row
        Each value's row, or None if the values are the rows as they stand.
    response
        Each value's response.
    n_responses
        How many responses the model has.
    """

    order: Array | None
    row: Array | None
    response: Array
    n_responses: int

    @property
    def n_values(self) -> int:
        return len(self.response)

    @property
    def value_rows(self) -> Array:
        return np.arange(self.n_values) if self.row is None else self.row

    def by_value(self, by_row: Array) -> Array:
        """From an entry for each row to an entry for each value."""
        return by_row if self.row is None else by_row[self.row]

    def observed(self, y: Array) -> Array:
        """The values themselves, from an array of (responses, rows)."""
        if self.n_responses == 1:
            return self.by_value(y[0])
        return y[self.response, self.row]


def lay_out(y: Array, order: Array | None) -> ValueOrder:
    """The observed entries of `y`, (responses, rows), row by row in this order."""
    n_responses, n_rows = y.shape
    if n_responses == 1:
        return ValueOrder(order, order, np.broadcast_to(0, n_rows), 1)
    rows = np.arange(n_rows) if order is None else order
    position, response = np.nonzero(~np.isnan(y.T[rows]))
    return ValueOrder(order, rows[position], response, n_responses)
