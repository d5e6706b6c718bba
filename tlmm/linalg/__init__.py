"""Grouped arrays, and the solvers for the random effects."""
