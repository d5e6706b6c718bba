"""One small model of each kind, on `support.visits`."""

import tlmm
from tests.dense import Spec, known_matrices
from tests.support import visits

DATA = visits()
BOTH = ("y", "y2")
NORMAL = tlmm.Normal()


def on_units(correlation=None, responses=("y",), effects="1", **options):
    if correlation is not None:
        options["correlation"] = correlation
    if not effects:
        options["groups"] = "unit"
    random = {"unit": effects} if effects else {}
    return Spec(responses, random=random, options=options, subject="unit", within="unit")


SPECS = {
    "slopes": Spec(random={"id": "t"}, subject="id"),
    "normal": Spec(random={"id": "t"}, subject="id", family=NORMAL),
    "diagonal": Spec(random={"id": "t + x ||"}, subject="id"),
    "groups": Spec(
        random={"id": "t + side"},
        subject="id",
        family=tlmm.StudentT(by="arm"),
        options={"variance_by": "arm", "weights": "w"},
    ),
    "scale by phase": Spec(random={"id": "t"}, subject="id", options={"variance_by": "phase"}),
    "variance formula": Spec(random={"id": "t"}, subject="id", options={"variance": "t + arm"}),
    "variance formula, AR(1), two responses": on_units(
        tlmm.AR(1, time="t"), BOTH, variance="x", variance_by="arm", weights="w"
    ),
    "regression": Spec(),
    "multivariate": Spec(BOTH, options={"variance_by": "arm"}),
    "two responses": Spec(BOTH, random={"id": "t"}, subject="id", options={"weights": "w"}),
    "by response": Spec(
        BOTH,
        random={"id": "t"},
        subject="id",
        options={"random_structure": "by-response", "response_structure": "diagonal"},
    ),
    "AR(1)": on_units(tlmm.AR(1, time="t"), variance_by="phase", weights="w"),
    "AR(2)": on_units(tlmm.AR(2, time="t")),
    "AR(1), two responses": on_units(tlmm.AR(1, time="t"), BOTH),
    "AR(2), two responses": on_units(tlmm.AR(2, time="t"), BOTH, "", variance_by="arm"),
    "CAR1": on_units(tlmm.CAR1(time="when"), effects=""),
    "CAR1, two responses": on_units(tlmm.CAR1(time="when"), BOTH, ""),
    "compound": on_units(tlmm.CompoundSymmetry(), BOTH, ""),
    "unstructured": on_units(tlmm.Unstructured(time="t"), effects=""),
    "unstructured, two responses": on_units(tlmm.Unstructured(time="t"), BOTH, ""),
    "ARMA": on_units(tlmm.ARMA(1, 1, time="t"), effects=""),
    "MA(2)": on_units(tlmm.ARMA(0, 2, time="t")),
    "Toeplitz, two responses": on_units(tlmm.Toeplitz(time="t"), BOTH, ""),
    "ante-dependence": on_units(tlmm.AnteDependence(time="t"), effects="", variance_by="phase"),
    "damped": on_units(tlmm.DampedExponential(time="when"), effects=""),
    "spatial": on_units(tlmm.Spatial(["when", "x"], "rational"), effects=""),
    "spatial, two responses": on_units(tlmm.Spatial("when", "exponential", True), BOTH, ""),
    "AR(1) by arm": on_units(tlmm.AR(1, time="t", by="arm"), BOTH, variance_by="arm"),
    "known": on_units(tlmm.Known(known_matrices(DATA, "unit"))),
    "known, two responses": on_units(tlmm.Known(known_matrices(DATA, "unit")), BOTH),
    "nested": Spec(random={"id": "t", "id:side": "1"}, subject="id"),
    "three levels": Spec(random={"site": "1", "id": "t", "unit": "1"}, subject="site"),
    "nested AR(1)": Spec(
        random={"id": "t", "unit": "1"},
        subject="id",
        within="unit",
        options={"correlation": tlmm.AR(1, time="t")},
    ),
    "blocked": Spec(random={"id": "t", "id:side": "1", "id:phase": "1"}, subject="id"),
    "blocked, two responses": Spec(
        BOTH, random={"id": "1", "unit": "1", "id:phase": "1"}, subject="id"
    ),
    "blocked AR(1)": Spec(
        random={"site": "1", "id": "t", "site:side": "1"},
        subject="site",
        within="unit",
        options={"correlation": tlmm.AR(1, time="t"), "groups": "unit"},
    ),
    "crossed": Spec(
        random={"id": "t", "rater": "x", "t": "1"}, family=NORMAL, options={"variance_by": "arm"}
    ),
    "crossed AR(1)": Spec(
        random={"id": "1", "rater": "1"},
        family=NORMAL,
        within="unit",
        options={"correlation": tlmm.AR(1, time="t"), "groups": "unit"},
    ),
}
