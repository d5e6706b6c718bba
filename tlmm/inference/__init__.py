"""Inference on arrays and estimates, one file for each method."""
