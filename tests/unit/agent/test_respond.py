import math
import random

import pytest

from capbit_agent.costs import FunctionCurve, Preference, parse_formula, used_resources

RESOURCES = ("x", "y", "z")
CURVES = [
    ("cost", "15*x^2 + 7*x^4 + 60*y^4 + 15*y^6 + 25*z^2 + 6*z^4 + z^8/2"),
    ("cost", "40*x + 0.01*x^2"),
    ("cost", "x^1.5 + exp(y)"),
    ("cost", "1/(1000 - x)"),
    ("cost", "sqrt(1 + x^2)"),
    ("cost", "(x + y)^2"),
    ("cost", "x^2 + y^2 - 1.8*x*y"),
    ("cost", "1e6*(x^2 + y^2 + z^2 + 1.98*(x*y + y*z + x*z))"),
    ("cost", "(x + y)^4 + (y + z)^2 + z^6"),
    ("cost", "exp(x + y) + x^2"),
    ("utility", "3*log(x) + sqrt(y)"),
    ("utility", "10*x - x^2"),
    ("utility", "log(x + y)"),
    ("utility", "log(1 + x + 2*y) + sqrt(z)"),
]


def prefer(source, objective="cost", low=0.0, high=1000.0):
    curve = parse_formula(source) if isinstance(source, str) else FunctionCurve(source)
    used = used_resources(curve, None, RESOURCES)
    bounds = [[bound * (j in used) for j in range(3)] for bound in (low, high)]
    return Preference(curve, objective, RESOURCES, used, *bounds)


def answers(preference, octaves, count=40):
    draw, x = random.Random(0), [0.0, 0.0, 0.0]
    for _ in range(count):
        prices = [2 ** draw.uniform(-octaves, octaves) for _ in RESOURCES]
        x = preference.respond(prices, x)
        yield prices, x


@pytest.mark.parametrize("low", [0.0, 0.5])
@pytest.mark.parametrize("octaves", [7, 64])
@pytest.mark.parametrize(("objective", "text"), CURVES)
def test_each_marginal_meets_its_price_or_the_amount_sits_at_a_bound(objective, text, octaves, low):
    preference = prefer(text, objective, low)
    for prices, x in answers(preference, octaves):
        for j, g in enumerate(preference.marginals):
            assert preference.low[j] <= x[j] <= preference.high[j]
            less, more = list(x), list(x)
            less[j] = x[j] * (1 - 1e-9) - 1e-40
            more[j] = x[j] * (1 + 1e-9) + 1e-40
            assert less[j] <= preference.low[j] or g(less) <= prices[j] * (1 + 1e-12)
            assert more[j] >= preference.high[j] or g(more) >= prices[j] * (1 - 1e-12)


@pytest.mark.parametrize(("objective", "text"), CURVES)
def test_the_answer_does_not_depend_on_the_start(objective, text):
    preference = prefer(text, objective)
    for prices, x in answers(preference, 7, count=15):
        assert preference.respond(prices, preference.high) == pytest.approx(x, rel=1e-9)


@pytest.mark.parametrize("text", ["40*x + 0.01*x^2", "x^6 + x^2", "x^2 + y^2 + 1.8*x*y"])
def test_the_tiniest_rise_in_price_raises_demand(text):
    preference, x = prefer(text), [0.0, 0.0, 0.0]
    for n in range(30):
        before, x = x, preference.respond([41 * (1 + 1e-8) ** n, 40.0, 1.0], x)
        assert x[0] > before[0]


def test_perfect_substitutes_go_all_to_the_better_price():
    preference = prefer("(x + y)^2")
    assert preference.respond([2, 2 + 1e-8, 1], [1, 0, 0]) == pytest.approx([0, 1, 0])
    assert sum(preference.respond([2, 2, 1], [5, 5, 0])) == pytest.approx(1)


def test_constant_returns_to_scale_take_all_or_nothing():
    for prices, x in answers(prefer("sqrt(x*y)", "utility"), 4):
        p, q = prices[:2]
        best = [min(1000, 250 * p * p), min(1000, 250 * q * q)] if p * q > 4 else [0, 0]
        assert x[:2] == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize(
    ("objective", "text", "function"),
    [
        ("cost", "40*x + 0.01*x^2", lambda x: 40 * x + 0.01 * x * x),
        ("cost", "x^6 + exp(y)", lambda x, y: x**6 + math.exp(y)),
        ("cost", "x^2 + y^2 + 1.8*x*y", lambda x, y: x * x + y * y + 1.8 * x * y + 1000),
        ("utility", "log(x) + log(1 + y)", lambda x, y: math.log(x) + math.log(1 + y)),
        ("utility", "10*x - x^2", lambda x: 10 * x - x * x),
    ],
)
def test_a_function_answers_like_its_formula(objective, text, function):
    exact = prefer(text, objective)
    for prices, x in answers(prefer(function, objective), 7, count=25):
        assert x == pytest.approx(exact.respond(prices, x), rel=1e-4, abs=1e-6)
