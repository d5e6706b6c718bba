"""Lays out the cells of result frames, in the user's style."""
