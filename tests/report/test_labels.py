import pytest

from tlmm.report.labels import TIMES, Labeller, plain


@pytest.mark.parametrize(
    ("label", "text"),
    [
        ("arm[T.Placebo]:C(visit)[T.6]", f"Arm: Placebo{TIMES}Visit: 6"),
        ("C(arm, Treatment('a:b'))[T.10:30]", "Arm: 10:30"),
        ("band[T.(0, 5]]:pH", f"Band: (0, 5]{TIMES}pH"),
        ("dose [mg]", "Dose [mg]"),
        ("C(arm, Sum)[S.a]", "Arm: S.a"),
        ("log(body_mass)", "log(body_mass)"),
    ],
)
def test_plain(label, text):
    assert plain(label) == text


def test_names_are_replaced_whole_and_once():
    labeller = Labeller({"a": "b", "b": "a", ("g", 1): "Drug"})
    assert labeller.term("a:log(b):ab:C(g)[T.1]:h[T.1]") == "b:log(a):ab:C(g)[T.Drug]:h[T.1]"
