import math
import subprocess
import sys

import pytest

from capbit_agent.costs import (
    CostError,
    FunctionCurve,
    Preference,
    camera_formula,
    parse_formula,
    used_resources,
)
from capbit_common.errors import ConfigError

RESOURCES = ("x", "y", "storage")


def curve(source):
    return parse_formula(source) if isinstance(source, str) else FunctionCurve(source)


def prefer(source, objective="cost", low=0.0, high=1000.0, uses=None):
    used = used_resources(curve(source), uses, RESOURCES)
    bounds = [[bound * (j in used) for j in range(3)] for bound in (low, high)]
    return Preference(curve(source), objective, RESOURCES, used, *bounds)


def test_an_agent_takes_its_uses_or_what_its_formula_names_or_everything():
    assert used_resources(curve("storage^2 + x^2"), None, RESOURCES) == (0, 2)
    assert used_resources(curve("storage^2 + x^2"), ("storage",), RESOURCES) == (2,)
    assert used_resources(None, ("y", "x"), RESOURCES) == (0, 1)
    assert used_resources(None, None, RESOURCES) == (0, 1, 2)


@pytest.mark.parametrize(
    ("source", "uses", "message"),
    [
        ("Storge^2", None, "Did you mean 'storage'.* x, y, storage"),
        ("x^2", ("storag",), "`uses` lists 'storag'.*Did you mean 'storage'"),
        ("3", None, "names no resource"),
        ("x^2", ("x", "y"), "does not name it"),
        (lambda x, storge: 0, None, "Did you mean 'storage'"),
    ],
)
def test_a_wrong_name_is_explained(source, uses, message):
    with pytest.raises(ConfigError, match=message):
        used_resources(curve(source), uses, RESOURCES)


@pytest.mark.parametrize(
    "source", ["x^2 + y^2 + 1", "(x + y)^2 + 1", lambda x, y: (x + y) ** 2 + 1]
)
def test_a_resource_left_out_of_uses_is_held_at_zero(source):
    preference = prefer(source, uses=("x",))
    assert preference.value([2.0, 0.0, 0.0]) == 5
    assert preference.respond([4.0, 4.0, 4.0], [1.0, 1.0, 1.0]) == pytest.approx([2, 0, 0])


@pytest.mark.parametrize(
    ("function", "names"),
    [
        (lambda y: y**2, ("y",)),
        (lambda y, /, power=2: y**power, ("y",)),
        (lambda amounts: amounts["y"] ** 2, ()),
        (lambda **amounts: amounts["y"] ** 2, ()),
    ],
)
def test_a_function_takes_resources_by_name_or_as_a_dict(function, names):
    wrapped = FunctionCurve(function)
    assert used_resources(wrapped, None, RESOURCES) == ((1,) if names else (0, 1, 2))
    assert wrapped.names == names
    assert prefer(function, uses=("y",)).gradient([0.0, 3.0, 0.0]) == pytest.approx([0, 6, 0])


@pytest.mark.parametrize("high", [0.01, 1000.0, 1e12])
@pytest.mark.parametrize(
    ("objective", "source"),
    [
        ("cost", "40*x + 0.01*x^2"),
        ("cost", "1e-12*x^6 + 1e12*y^1.5"),
        ("cost", "(x + y)^2"),
        ("cost", "exp(x)"),
        ("cost", "exp(x + y) - x"),
        ("cost", "x^2 + y^2 - 1.8*x*y"),
        ("cost", "1e6*(x^2 + y^2 + 1.8*x*y)"),
        ("cost", "(x^2 + y^2)^1.5"),
        ("cost", lambda x, y: x**6 + math.exp(y)),
        ("cost", lambda x, y: (x + y) ** 2 + 100),
        ("utility", "3*log(x)"),
        ("utility", "sqrt(x)"),
        ("utility", "log(x + y)"),
        ("utility", "sqrt(x*y)"),
        ("utility", "10*x - x^2"),
        ("utility", "x/(1 + x)"),
        ("utility", lambda x, y: math.log(x) + math.log(1 + y)),
    ],
)
def test_sound_curves_are_accepted(objective, source, high):
    prefer(source, objective, high=high)
    prefer(source, objective, low=min(high / 10, 1), high=high)


@pytest.mark.parametrize(
    ("objective", "source", "message"),
    [
        ("cost", "3*x + y^2", "linear in x.*square term.*`weight`"),
        ("cost", lambda x: 3 * x + 1, "linear in x"),
        ("cost", "(x - 5)^2", "not increasing in x at x = 0"),
        ("cost", "x^2 + 0*y", "not increasing in y"),
        ("cost", lambda amounts: amounts["x"] ** 2, "not increasing in y.*`uses`"),
        ("cost", "sqrt(x)", "not convex at x ="),
        ("cost", "x^2 + y^2 + 2.1*x*y", "not convex"),
        ("cost", lambda x, y: x * x + y * y + 3 * x * y, "not convex"),
        ("cost", "1/(10 - x)", "`max`"),
        ("cost", lambda x: 1 / 0, "raised ZeroDivisionError"),
        ("cost", lambda x: math.nan, "NaN"),
        ("cost", lambda x: "3", "not a number"),
        ("cost", lambda x: (x - 5) ** 0.5, "not a number"),
        ("utility", "log(x - 3)", "no value at x = 0.*`min`"),
        ("utility", "x^2", "not concave"),
        ("utility", "-x^2", "not increasing"),
        ("utility", "2*x", "linear in x"),
    ],
)
def test_an_unsound_curve_is_refused_with_the_reason(objective, source, message):
    with pytest.raises(ConfigError, match=message):
        prefer(source, objective)


def test_a_barrier_is_fine_up_to_its_wall():
    assert prefer("1/(10 - x)", high=10).marginals[0]([10.0, 0.0, 0.0]) == math.inf


def test_a_min_above_the_max_is_refused():
    with pytest.raises(ConfigError, match="`min` of x"):
        prefer("x^2", low=2, high=1)


@pytest.mark.parametrize("objective", ["cost", "utility"])
def test_a_weight_has_the_same_marginal_under_both_objectives(objective):
    preference = Preference(4, objective, RESOURCES, (0,), [0, 0, 0], [10, 0, 0])
    assert [g([2.0, 0.0, 0.0]) for g in preference.marginals] == [0.5, 0, 0]
    assert preference.respond([0.5, 1, 1], [0, 0, 0]) == [2, 0, 0]


def test_a_utility_has_marginal_zero_at_infinite_slope_and_infinite_past_its_peak():
    assert prefer("log(x)", "utility").marginals[0]([0.0, 0.0, 0.0]) == 0
    assert prefer("10*x - x^2", "utility").marginals[0]([6.0, 0.0, 0.0]) == math.inf


def test_only_a_utility_that_peaks_in_the_box_is_satiable():
    assert prefer("10*x - x^2", "utility").satiable
    assert not prefer("10*x - x^2", "utility", high=4).satiable
    assert not prefer("sqrt(x*y)", "utility").satiable
    assert not prefer("exp(x)").satiable


def test_a_function_that_fails_later_raises_a_cost_error():
    factors = [1.0]
    preference = prefer(lambda x: factors[0] * x * x)
    factors.clear()
    with pytest.raises(CostError, match="IndexError"):
        preference.respond([1.0, 1.0, 1.0], [1.0, 0.0, 0.0])


def test_cameras_take_all_three_forms_of_equation_14():
    formulas = [parse_formula(camera_formula(1, f"cam-{n}")) for n in range(30)]
    assert {formula.text.count("+") for formula in formulas} == {3, 4, 6}
    assert all(set(formula.names) == {"memory", "storage", "bandwidth"} for formula in formulas)


def test_another_process_draws_the_same_camera_without_numpy():
    program = (
        "import sys; from capbit_agent.costs import camera_formula;"
        "print(camera_formula(7, 'cam'), 'numpy' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed == f"{camera_formula(7, 'cam')} False\n"
