"""EGO on the four functions of Jones, Schonlau and Welch (1998), beside the counts in their Table 1.

python -m benchmarks.ego [SEEDS [FIRST_SEED [FUNCTION...]]]
"""

import sys
import time

import numpy as np

import madsopt


def branin(x):
    valley = x[1] - 5.1 * x[0] ** 2 / (4 * np.pi**2) + 5 * x[0] / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x[0]) + 10


def goldstein_price(x):
    a, b = x
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a * a - 14 * b + 6 * a * b + 3 * b * b)
    return first * (30 + (2 * a - 3 * b) ** 2 * (18 - 32 * a + 12 * a * a + 48 * b - 36 * a * b + 27 * b * b))


def hartman(widths, centres):
    widths, centres = np.array(widths), np.array(centres) / 1e4
    return lambda x: -np.dot([1, 1.2, 3, 3.2], np.exp(-(widths * (x - centres) ** 2).sum(axis=1)))


hartman3 = hartman(
    [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
    [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]],
)
hartman6 = hartman(
    [[10, 3, 17, 3.5, 1.7, 8], [0.05, 10, 17, 0.1, 8, 14], [3, 3.5, 1.7, 10, 17, 8], [17, 8, 0.05, 10, 0.1, 14]],
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ],
)

# The function, its bounds, its least value, and Jones's evaluations to 1% error.
CASES = {
    "branin": (branin, [(-5, 10), (0, 15)], 0.397887, 28),
    "goldstein-price": (goldstein_price, [(-2, 2)] * 2, 3.0, 32),
    "hartman3": (hartman3, [(0, 1)] * 3, -3.86278, 35),
    "hartman6": (hartman6, [(0, 1)] * 6, -3.32237, 121),
}


def measure(name, seed, options):
    """Evaluations to 1% error with the stopping rule off; and with it on, the evaluations and the error at the stop."""
    function, bounds, least, count = CASES[name]
    common = {"bounds": bounds, "seed": seed, "max_evals": count + 40}
    options = {"EGO_OPTIMIZATION": True, **options}
    target = {"EGO_TOLERANCE": 0, "F_TARGET": least + 0.01 * abs(least)}
    hunt = madsopt.minimize(function, options=options | target, **common)
    usual = madsopt.minimize(function, options=options, **common)
    return hunt.nfev if hunt.stop_keyword == "F_TARGET" else np.inf, usual.nfev, (usual.fun - least) / abs(least)


def main(seeds=10, first=0, *names):
    print(f"{'':16} {'to 1%':>6} {'Jones':>6} {'at stop':>8} {'error':>7} {'CPU s':>6}  to 1%, each seed")
    for name in names or CASES:
        began = time.process_time()
        runs = np.array([measure(name, int(first) + seed, {}) for seed in range(int(seeds))])
        reached, stopped, error = np.median(runs, axis=0)
        each = " ".join(f"{count:g}" for count in np.sort(runs[:, 0]))
        seconds = time.process_time() - began
        print(f"{name:16} {reached:6g} {CASES[name][3]:6} {stopped:8g} {error:7.2%} {seconds:6.0f}  {each}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
