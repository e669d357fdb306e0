import math
import random

import numpy as np
import pytest
from scipy.optimize import minimize

from capbit.optimum import smooth as optimum_module
from capbit.optimum.smooth import optimum, relative_error
from capbit_agent.costs import (
    FunctionCurve,
    Preference,
    camera_formula,
    parse_formula,
    used_resources,
)
from capbit_common.errors import CapbitError


def prefer(source, objective="cost", low=0.0, high=10.0, resources=("x", "y")):
    if isinstance(source, int):
        curve, used = source, (0,)
    else:
        curve = parse_formula(source) if isinstance(source, str) else FunctionCurve(source)
        used = used_resources(curve, None, resources)
    bounds = [[bound * (j in used) for j in range(len(resources))] for bound in (low, high)]
    return Preference(curve, objective, resources, used, *bounds)


def cameras(count, scale=1):
    texts = [f"{scale}*({camera_formula(1, str(n))})" for n in range(count)]
    return [prefer(t, high=32, resources=("memory", "storage", "bandwidth")) for t in texts]


def shares(preferences, capacity=10):
    return optimum(preferences, [capacity, capacity])[:, 0].tolist()


@pytest.mark.parametrize("objective", ["cost", "utility"])
def test_weights_get_weighted_max_min_fair_shares(objective):
    fleet = [prefer(1, objective, low=2), prefer(2, objective), prefer(4, objective)]
    assert shares([*fleet, prefer(9, objective, high=2)]) == pytest.approx([2, 2, 4, 2])


@pytest.mark.parametrize("objective", ["cost", "utility"])
def test_spare_capacity_gives_the_highs_and_too_little_gives_the_lows(objective):
    assert shares([prefer(1, objective, high=3), prefer(2, objective, high=4)]) == [3, 4]
    assert shares([prefer(1, objective, low=6), prefer(2, objective, low=7)]) == [6, 7]


def test_nobody_is_given_more_than_its_peak():
    fleet = [prefer("4*x - x^2", "utility"), prefer("10*x - x^2", "utility")]
    assert shares(fleet) == pytest.approx([2, 5])
    assert shares(fleet, capacity=5) == pytest.approx([1, 4])


def test_nearly_flat_costs_are_told_apart():
    fleet = [prefer(f"{slope}*x + 0.01*x^2") for slope in (40, 40.04, 41)]
    assert shares(fleet) == pytest.approx([6, 4, 0])


def test_nearly_flat_coupled_costs_are_told_apart():
    fleet = [prefer(f"{slope}*x + 40*y + 0.01*(x^2 + y^2 + x*y)") for slope in (40, 40.03)]
    assert optimum(fleet, [10, 10]).ravel() == pytest.approx([6, 4.5, 4, 5.5])


def test_a_coupled_agent_that_is_alone_on_a_resource_takes_all_of_it():
    fleet = [prefer("x^2"), prefer("x^2 + y^2 + x*y")]
    assert optimum(fleet, [9, 2]).ravel() == pytest.approx([5, 0, 4, 2])


def test_a_resource_cut_to_nothing_does_not_hold_up_the_other():
    fleet = [prefer(text, "utility") for text in ("x^0.3*y^0.4", "log(x + 2*y)", "2*log(y)")]
    assert optimum(fleet, [0, 3])[:, 1] == pytest.approx([0, 1, 2])


def test_a_cost_that_overflows_at_an_equal_share_is_solved():
    steep, mild = shares([prefer("exp(x)", high=5000), prefer("x^2", high=5000)], capacity=5000)
    assert math.exp(steep) == pytest.approx(2 * mild)


def test_slopes_that_overflow_at_the_optimum_are_not_taken_for_equal():
    with pytest.raises(CapbitError, match="overflow"):
        shares([prefer("exp(x)", high=2000), prefer("exp(2*x)", high=2000)], capacity=2000)


def test_with_constant_returns_to_scale_the_keenest_agent_takes_all():
    fleet = [prefer(f"{1 + n / 10}*sqrt(x*y)", "utility") for n in range(20)]
    assert optimum(fleet, [10, 7])[-1] == pytest.approx([10, 7])


def test_functions_reach_the_optimum_of_their_formulas():
    formulas = [prefer("x^2 + y^2 + 1.8*x*y"), prefer("x^4 + 3*y^2")]
    functions = [
        prefer(lambda x, y: x * x + y * y + 1.8 * x * y),
        prefer(lambda x, y: x**4 + 3 * y**2),
    ]
    assert relative_error(optimum(functions, [10, 8]), optimum(formulas, [10, 8])).max() < 1e-5


@pytest.mark.parametrize(("count", "scale"), [(6, 1), (60, 0.01), (60, 1e6), (500, 1)])
def test_cameras_fill_capacity_at_equal_slopes(count, scale):
    fleet = cameras(count, scale)
    best = optimum(fleet, [32, 20, 25])
    slopes = np.array([camera.gradient(x) for camera, x in zip(fleet, best.tolist())])
    assert best.sum(axis=0) == pytest.approx([32, 20, 25])
    assert slopes.min(axis=0) == pytest.approx(slopes.max(axis=0), rel=1e-6)


@pytest.mark.parametrize(
    ("objective", "template"),
    [
        ("cost", "({a}*x)^2 + ({b}*y)^2 + 1.8*{a}*{b}*x*y"),
        ("cost", "({a}*x)^2 + ({b}*y)^2 - 1.8*{a}*{b}*x*y"),
        ("cost", "({a}*x + {b}*y)^2"),
        ("cost", "exp({a}*x/4 + y/4) + {b}*y^1.5"),
        ("utility", "log({a}*x + {b}*y)"),
        ("utility", "{a}*x^0.3*y^0.5 + log(1 + {b}*y)"),
    ],
)
def test_a_general_library_solver_agrees_on_coupled_curves(objective, template):
    draw = random.Random(1)
    texts = [template.format(a=draw.uniform(1, 3), b=draw.uniform(1, 3)) for _ in range(6)]
    fleet = [prefer(text, objective, low=0.1 * (n % 2), high=3) for n, text in enumerate(texts)]
    sign = 1 if objective == "cost" else -1

    def total(flat):
        rows = list(zip(fleet, flat.reshape(-1, 2).tolist()))
        gradient = np.ravel([p.gradient(x) for p, x in rows])
        return sign * sum(p.value(x) for p, x in rows), sign * gradient

    reference = minimize(
        total,
        np.ones(12),
        jac=True,
        method="SLSQP",
        bounds=[(max(low, 1e-9), 3) for p in fleet for low in p.low],
        constraints={"type": "eq", "fun": lambda flat: flat.reshape(-1, 2).sum(axis=0) - [9, 6]},
        options={"ftol": 1e-14, "maxiter": 500},
    )
    assert relative_error(optimum(fleet, [9, 6]), reference.x.reshape(-1, 2)).max() < 1e-5


def test_an_unfinished_solve_is_an_error_and_not_an_answer(monkeypatch):
    monkeypatch.setattr(optimum_module, "_MAX_PASSES", 1)
    with pytest.raises(CapbitError, match="could not be found"):
        optimum([prefer("x^2 + y^2 + 1.8*x*y"), prefer("x^4 + 3*y^2")], [10, 8])


def test_relative_error_is_the_papers():
    assert relative_error([[1, 0], [4, 0]], [[2, 0], [2, 0]]).tolist() == [0.75, 0]
    assert optimum([], [1, 2]).shape == (0, 2)
