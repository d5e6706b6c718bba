"""The likelihood, on arrays: one objective for ML, REML and priors, with its derivatives."""
