"""Summaries, tables and plots, laid out from the records in `records` and `plot_records`."""
