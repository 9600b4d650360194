"""Sequential calibration beside the fixed-sample method of sequentPSS, on the clinic of problems/clinic.py.

python -m benchmarks.calibration [SEEDS]

Each seed has observations of its own, simulated at the truth. So that thousands of calibrations are affordable, every
run of either method is drawn from a bank of runs made beforehand for each combination.
"""

import itertools
import random
import runpy
import sys
from pathlib import Path

import numpy as np

import madsopt

VALUES = np.array([[4, 6, 8, 10, 12], [4, 6, 8, 10, 12], [5, 10, 20, 40, 80]])
TRUTH = (8, 8, 20)
BANKED = 150
TAU = 0.2
FIXED_SIZES = (5, 10, 20, 30, 50, 100)

simulate = runpy.run_path(str(Path(__file__).parent.parent / "problems" / "clinic.py"))["simulate"]


def sorted_run(point, rng):
    return np.sort(simulate(*point, rng), axis=0)


def sequential(errors, seed):
    """The surviving values, and the runs spent, with madsopt's defaults. Validation is counted too."""
    rng = np.random.default_rng(seed)

    def run(x):
        return errors[(*(row.tolist().index(v) for row, v in zip(VALUES, x, strict=True)), rng.integers(BANKED))]

    options = {"CALIBRATION": True, "DIMENSION": 3, "PARAMETER_VALUES": [[i, *row] for i, row in enumerate(VALUES)]}
    found = madsopt.minimize(run, outputs="OBJ OBJ OBJ", seed=seed, options=options)
    return list(found.surviving.values()), found.nfev


def fixed_sample(errors, seed, size):
    """The same for the published method: a pilot of size·(2k + 2) runs, then ``size`` new ones for every test."""
    rng, lists = np.random.default_rng(seed), [np.arange(len(row)) for row in VALUES]

    def runs(lists, count):
        places = [rng.choice(choices, count) for choices in lists]
        return places, errors[(*places, rng.integers(BANKED, size=count))]

    places, pilot = runs(lists, spent := size * (2 * len(lists) + 2))
    thresholds = pilot.min(axis=0) + 0.1 * np.ptp(pilot, axis=0)
    influence = [
        (np.var([pilot[p == k].mean(axis=0) for k in set(p)], axis=0) / pilot.var(axis=0)).sum() for p in places
    ]
    for j, i in itertools.product(np.argsort(-(pilot < thresholds).sum(axis=0)), np.argsort(influence)[::-1]):
        shares = [(runs([*lists[:i], [k], *lists[i + 1 :]], size)[1][:, j] < thresholds[j]).mean() for k in lists[i]]
        spent += size * len(shares)
        lists[i] = lists[i][np.array(shares) >= TAU]
        if not len(lists[i]):
            break
    return [row[kept].tolist() for row, kept in zip(VALUES, lists, strict=True)], spent


def main(seeds=100):
    rng = random.Random(0)
    bank = np.array([[sorted_run(point, rng) for _ in range(BANKED)] for point in itertools.product(*VALUES.tolist())])
    methods = {"madsopt": sequential}
    methods |= {f"fixed, M = {size}": lambda *both, size=size: fixed_sample(*both, size) for size in FIXED_SIZES}
    results = {name: [] for name in methods}
    for seed in range(int(seeds)):
        errors = np.sqrt(((bank - sorted_run(TRUTH, rng)) ** 2).mean(axis=2)).reshape(5, 5, 5, BANKED, -1)
        for name, method in methods.items():
            results[name].append(method(errors, seed))

    print(
        f"{'':16} {'truth survives':>15} {'combinations left':>18} {'runs':>6}  (means; the second where it survives)"
    )
    for name, found in results.items():
        sizes = [np.prod(list(map(len, lists))) for lists, _ in found if all(map(list.__contains__, lists, TRUTH))]
        print(f"{name:16} {len(sizes):>8} of {seeds} {np.mean(sizes):18.1f} {np.mean([n for _, n in found]):6.0f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
