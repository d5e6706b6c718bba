"""The errors' times, coordinates, strata and variance formula."""
