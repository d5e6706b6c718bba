"""Pinheiro, Liu and Wu's (2001) main model: heavy tails for the boys, and none for the girls."""

import tlmm

data = tlmm.datasets.load("orthodont")
fit = tlmm.fit(
    "distance ~ age*Sex + (age | Subject)", data, family=tlmm.StudentT(by="Sex"), variance_by="Sex"
)
print(fit.summary())
