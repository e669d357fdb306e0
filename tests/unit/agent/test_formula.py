import math
import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from capbit_agent.costs import CostError, Formula, parse_formula
from capbit_agent.costs.curve import Box
from capbit_common.errors import ConfigError
from capbit_common.limits import MAX_FORMULA_DEPTH, MAX_FORMULA_LENGTH

BOX = Box(("x", "y"), (0, 1), (0.0, 0.0), (10.0, 10.0))
fuzz = settings(derandomize=True, deadline=None, max_examples=150, database=None)


def surface(text):
    return parse_formula(text).over(BOX, is_cost=True)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2*x - y/3", 4),
        ("x - y - 1", -2),
        ("12/x/y", 2),
        ("-x^2", -4),
        ("2^-x", 0.25),
        ("x^y^2", 512),
        ("x**2 + x² + x⁻¹", 8.5),
        ("2 × x · y ⋅ 2 − 1", 23),
        ("1e-3*x + .5 + 2.", 2.502),
        ("x\u00a0+\u202fy", 5),
        ("40x + 3x^2 + 2(x + y)", 102),
        ("2exp(x)", 2 * math.exp(2)),
        ("ln(x) + log(y) + sqrt(x + 2)", math.log(6) + 2),
        ("(-x)^3 + (2*y)^2", 28),
    ],
)
def test_formulas_mean_what_they_do_on_paper(text, expected):
    assert surface(text).value([2.0, 3.0]) == pytest.approx(expected)


def test_accented_names_are_the_same_however_they_were_typed():
    assert parse_formula("de\u0301bit² + d\u00e9bit + _b2").names == ("d\u00e9bit", "_b2")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("  ", "empty"),
        ("0,5*x", "character 1 .* Write 0.5"),
        ("1,000*x", "1.000 or 1000"),
        ("x +", "character 4 .* ends too soon"),
        ("2*(x + 1", "character 3 .* never closed"),
        ("x)", "closes nothing"),
        ("x y", "operator is missing before 'y'"),
        ("1/2x", "operator is missing"),
        ("sin(x)", "'sin' is not a function"),
        ("log x", r"Write log\("),
        ("x/0", "divides by zero"),
        ("9^9^9^9*x", "too large"),
        ("(-8)^0.5*x", "not real"),
        ("1e999*x", "too large"),
        ("x.real", "has no meaning"),
        ("+".join(f"r{n}" for n in range(17)), "more than 16"),
        ("x" * (MAX_FORMULA_LENGTH + 1), "limit"),
        ("(" * 3000, "deep"),
        ("-" * 3000 + "x", "deep"),
        ("x^" * 1500 + "x", "deep"),
    ],
    ids=lambda value: value[:20],
)
def test_a_wrong_formula_is_explained(text, message):
    with pytest.raises(ConfigError, match=message):
        parse_formula(text)


@pytest.mark.parametrize(
    ("text", "slope"),
    [
        ("+".join(["x"] * 2000), 2000),
        ("*".join(["x"] * 2000), 2000),
        ("/".join(["x"] * 2000), -1998),
        ("^".join(["x"] * MAX_FORMULA_DEPTH), 1),
        ("sqrt(" * MAX_FORMULA_DEPTH + "x" + ")" * MAX_FORMULA_DEPTH, 2.0**-MAX_FORMULA_DEPTH),
    ],
    ids=["sum", "product", "quotient", "tower", "nest"],
)
def test_the_largest_formulas_can_be_differentiated(text, slope):
    assert surface(text).gradient([1.0, 1.0])[0] == pytest.approx(slope)


@pytest.mark.parametrize(
    "text",
    [
        "3*x^2 + x^4/2 + x^1.5 + x + y^6 - y",
        "x*y/(1 + x)",
        "exp(x*y) - log(x + 2*y)",
        "sqrt(x*y) + x^y + 2^x",
        "(x - y)^3 * x * x",
    ],
)
def test_derivatives_agree_with_finite_differences(text):
    curve, x, h = surface(text), [0.7, 1.3], 1e-6
    for j in range(2):
        up, down = list(x), list(x)
        up[j] += h
        down[j] -= h
        slope = (curve.value(up) - curve.value(down)) / (2 * h)
        row = [(a - b) / (2 * h) for a, b in zip(curve.gradient(up), curve.gradient(down))]
        assert curve.gradient(x)[j] == curve.slope(j)(x) == pytest.approx(slope, rel=1e-6)
        assert curve.hessian(x)[j] == pytest.approx(row, rel=1e-6)
        assert curve.curvature(j)(x) == curve.hessian(x)[j][j]


def test_a_formula_is_private_but_comparable_and_picklable():
    formula = parse_formula("17*x^2")
    assert "17" not in f"{formula} {formula!r}"
    assert pickle.loads(pickle.dumps(formula)) == formula != parse_formula("18*x^2")
    assert len({formula, parse_formula(formula.text)}) == 1


@fuzz
@given(st.text() | st.text("xy019.,e+-*/^() ²⁻×−"))
def test_any_text_gives_a_formula_or_a_config_error(text):
    try:
        formula = parse_formula(text)
    except ConfigError as error:
        assert "formula" in str(error)
    else:
        assert isinstance(formula, Formula)


formulas = st.recursive(
    st.sampled_from(["x", "y", "0", "1", "2", "0.5", "-3", "1e200"]),
    lambda inner: (
        st.builds("({}){}({})".format, inner, st.sampled_from("+-*/^"), inner)
        | st.builds("{}({})".format, st.sampled_from(["exp", "log", "sqrt"]), inner)
    ),
    max_leaves=8,
)


@fuzz
@given(formulas, st.lists(st.sampled_from([0.0, 1e-300, 1.0, 10.0]), min_size=2, max_size=2))
def test_a_formula_never_gives_nan_or_a_complex_number(text, x):
    try:
        curve = surface(text)
        results = [curve.value(x), *curve.gradient(x), *curve.hessian(x)[0]]
    except (ConfigError, CostError):
        return
    assert all(isinstance(result, float) and not math.isnan(result) for result in results)
