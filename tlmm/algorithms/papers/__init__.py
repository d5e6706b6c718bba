"""The algorithms of the five papers, a module for each."""
