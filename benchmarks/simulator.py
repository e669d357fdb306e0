"""`simulate` against a plain vectorised NumPy loop of the bare algorithm."""

import time
import tracemalloc
from collections.abc import Callable

import numpy as np

from benchmarks.rig import show
from capbit.scenario.load import load_scenario
from capbit.simulation.lockstep import Lockstep

ROUNDS = 30_000


def bare_numpy(rounds: int, cameras: int = 60) -> None:
    """Algorithms 1 and 2 on equation 14, with no grants, leases or messages."""
    rng = np.random.default_rng(0)
    a, b, c, d = (
        rng.integers(low, high + 1, cameras) for low, high in ((10, 20), (25, 35), (22, 32), (1, 5))
    )
    none = np.zeros(cameras)
    # The coefficients of x, x³, x⁵ and x⁷ in each kind of camera's three partial derivatives.
    kinds = np.array(
        [
            [[2 * a, none, 2 * c], [2 * a, 8 * b, c], [none, 3 * b, none], [none, none, d]],
            [[2 * a, 2 * b, none], [none, 2 * b, 6 * c], [none] * 3, [none] * 3],
            [[none, 2 * b, 2 * c], [none, none, d / 2], [2 * a, d, none], [none] * 3],
        ]
    )
    chosen = kinds[rng.integers(0, 3, cameras), :, :, np.arange(cameras)]
    c1, c3, c5, c7 = np.ascontiguousarray(chosen.transpose(1, 0, 2))
    capacity, alpha = np.array([32, 20, 25]), np.array([0.025, 0.02, 0.0225])
    beta = np.array([0.7, 0.85, 0.75])
    x, average, bits = np.zeros((cameras, 3)), np.zeros((cameras, 3)), np.zeros(3, bool)
    for k in range(rounds):
        next_bits = x.sum(axis=0) > capacity
        gradient = c1 * average + c3 * average**3 + c5 * average**5 + c7 * average**7
        chance = np.clip(gradient / np.maximum(average, 1e-12) / 90, 0, 1)
        backs_off = rng.random(x.shape) < chance
        x = np.where(bits, np.where(backs_off, beta * x, x), x + alpha)
        average += (x - average) / (k + 2)
        bits = next_bits


def cpu_seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def peak_bytes(rounds: int) -> int:
    simulation = Lockstep(load_scenario())
    tracemalloc.start()
    simulation.run(rounds)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    simulation, slices = Lockstep(load_scenario()), 10
    ours = bare = 0.0
    for _ in range(slices):  # in turns, so that a change in the machine's mood hits both
        bare += cpu_seconds(lambda: bare_numpy(ROUNDS // slices))
        ours += cpu_seconds(lambda: [simulation.step() for _ in range(ROUNDS // slices)])
    figure = f"{ours:.1f} s against {bare:.2f} s: {ours / bare:.1f} x"
    show("simulate, 60 cameras for 30,000 rounds", figure, "<= 15 x", ours <= 15 * bare)
    short, long = peak_bytes(4_200), peak_bytes(8_400)
    figure = f"{short / 1e3:.0f} kB, then {long / 1e3:.0f} kB"
    show("  peak memory in 4,200 and in 8,400 rounds", figure, "no growth", long < 1.05 * short)


if __name__ == "__main__":
    main()
