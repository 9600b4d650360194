"""EGO on the four functions of Jones, Schonlau and Welch (1998), beside the counts in their Table 1.

On seven others, it compares how often a run ends in the deepest basin, with the transform and without.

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


def styblinski_tang(x):
    return (x**4 - 16 * x**2 + 5 * x).sum() / 2


def camel(x):
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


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

# Functions with deceptive basins: the function, its bounds and its least value.
OTHERS = {
    "gramacy-lee": (lambda x: np.sin(10 * np.pi * x[0]) / (2 * x[0]) + (x[0] - 1) ** 4, [(0.5, 2.5)], -0.869011),
    "two sines": (lambda x: np.sin(x[0]) + np.sin(10 * x[0] / 3), [(2.7, 7.5)], -1.899599),
    "styblinski-tang 2": (styblinski_tang, [(-5, 5)] * 2, -78.33233),
    "styblinski-tang 3": (styblinski_tang, [(-5, 5)] * 3, -117.4985),
    "six-hump camel": (camel, [(-3, 3), (-2, 2)], -1.031628),
    "michalewicz": (lambda x: -np.sin(x) @ np.sin([1, 2] * x**2 / np.pi) ** 20, [(0, np.pi)] * 2, -1.801303),
    "schwefel": (lambda x: -x @ np.sin(np.abs(x) ** 0.5), [(-500, 500)] * 2, -837.9658),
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


def compare_transforms(name, seeds):
    """How many runs end within 1%, and their median length, with the transform and without."""
    function, bounds, least = OTHERS[name]
    cells = []
    for transform in ("AUTO", "NONE"):
        options = {"EGO_OPTIMIZATION": True, "EGO_TRANSFORM": transform}
        runs = [madsopt.minimize(function, bounds=bounds, seed=seed, max_evals=150, options=options) for seed in seeds]
        solved = sum(run.fun < least + 0.01 * abs(least) for run in runs)
        cells.append(f"{transform}: {solved} of {len(runs)} within 1%, after {np.median([run.nfev for run in runs]):g}")
    print(f"{name:18}", *cells, sep="  ", flush=True)


def main(seeds=10, first=0, *names):
    print(f"{'':16} {'to 1%':>6} {'Jones':>6} {'at stop':>8} {'error':>7} {'CPU s':>6}  to 1%, each seed")
    for name in filter(CASES.__contains__, names or CASES):
        began = time.process_time()
        runs = np.array([measure(name, int(first) + seed, {}) for seed in range(int(seeds))])
        reached, stopped, error = np.median(runs, axis=0)
        each = " ".join(f"{count:g}" for count in np.sort(runs[:, 0]))
        seconds = time.process_time() - began
        print(f"{name:16} {reached:6g} {CASES[name][3]:6} {stopped:8g} {error:7.2%} {seconds:6.0f}  {each}", flush=True)
    for name in filter(OTHERS.__contains__, names or OTHERS):
        compare_transforms(name, range(int(first), int(first) + int(seeds)))


if __name__ == "__main__":
    main(*sys.argv[1:])
