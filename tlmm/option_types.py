"""The values of the options that take one of a few words, for editors and type checkers."""

from typing import Any, Literal, TypeAlias

AutoOrBool: TypeAlias = bool | Literal["auto"]
CovType: TypeAlias = Literal["auto", "robust", "expected", "observed", "sandwich", "cr2", "cr3"]
DfMethod: TypeAlias = Literal["auto", "satterthwaite", "kenward-roger", "normal"]
RandomStructure: TypeAlias = Literal["unstructured", "by-response", "diagonal"]
ResponseStructure: TypeAlias = Literal["unstructured", "diagonal"]
Scale: TypeAlias = Literal["model", "response"]
Weights: TypeAlias = Literal["equal", "proportional"]
Adjust: TypeAlias = Literal["auto", "tukey", "dunnett", "holm", "bonferroni", "none"] | None

# A float in most models, and a Series or a DataFrame in some. As a union, it would allow neither
# float(fit.nu) nor fit.nu["Male"].
FloatOrLabelled: TypeAlias = Any
