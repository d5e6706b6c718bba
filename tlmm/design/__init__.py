"""From terms and columns to a `Problem` and its labels, for the fitted rows and for new ones."""
