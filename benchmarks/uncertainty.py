"""Problems with known answers under each risk measure, and what the response surface saves.

python -m benchmarks.uncertainty [answers | surface]
"""

import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.stats import lognorm, norm, qmc

import madsopt

RISKS = ("MEAN", "MEAN_STD 1", "VAR 0.9", "CVAR 0.9")
Z = norm.ppf(0.9)


def single_stage(uncertain, risks_of_w):
    """(x - 2)² + x·w. If the risk of w is c, the best x is 2 - c/2, with the value 2c - c²/4."""
    for risk, c in zip(RISKS, risks_of_w, strict=True):
        options = {**uncertain, "RISK_MEASURE": risk}
        found = madsopt.minimize(
            lambda x: (x[0] - 2) ** 2 + x[0] * x[1], [3, 0], bounds=[(0, 4), (None, None)], options=options
        )
        yield risk, found, 2 - c / 2, 2 * c - c * c / 4


def newsvendor(prices, answers):
    """Order q, then rush r once the demand d and the price a are known."""
    options = {"UNCERTAIN_VARIABLE": "2 UNIFORM 0 120", "RECOURSE_VARIABLE": 1, "UNCERTAIN_SAMPLES": 30, **prices}
    for risk, (order, cost) in answers.items():
        found = madsopt.minimize(
            lambda x: x[0] + x[3] * x[1] + 8 * max(x[2] - x[0] - x[1], 0),
            [50, 0, 60, 3],
            bounds=[(0, 120), (0, 120), (None, None), (None, None)],
            options={**options, "RISK_MEASURE": risk},
        )
        yield risk, found, order, cost


def answers():
    with tempfile.TemporaryDirectory() as folder:
        w, prices = Path(folder, "w.smp"), Path(folder, "prices.smp")
        w.write_text("4 1\n-1 0.5\n0 0.3\n1 0.15\n2 0.05\n")
        prices.write_text("2 1\n2 0.75\n6 0.25\n")
        root = 3**0.5
        at_three = dict(zip(RISKS[1:], [(40 + 40 * root, 220 - 60 * root), (108, 108), (116, 118)], strict=True))
        cases = {
            "normal w": single_stage({"UNCERTAIN_VARIABLE": "1 NORMAL 0 1"}, (0, 1, Z, norm.pdf(Z) / 0.1)),
            "four scenarios": single_stage({"SCENARIO_FILE": f'1 "{w}"'}, (-0.25, 0.7875**0.5 - 0.25, 1, 1.5)),
            "newsvendor": newsvendor({"SCENARIO_FILE": f'3 "{prices}"'}, {"MEAN": (80, 100)}),
            "newsvendor, price 3": newsvendor({"FIXED_VARIABLE": "3 3"}, at_three),
        }
        print(f"{'':32} {'x':>9} {'exact':>9} {'f':>9} {'exact':>9} {'designs':>8} {'calls':>7}")
        for name, runs in cases.items():
            for risk, found, x, f in runs:
                figures = " ".join(f"{value:9.4f}" for value in (found.x[0], x, found.fun, f))
                print(f"{name:20} {risk:11} {figures} {found.designs:8} {found.nfev:7}", flush=True)


# Functions of two to four uncertain inputs, each of which is lognormal with sigma 0.3.
SHAPES = {
    "smooth, 2 inputs": (2, lambda w: w[..., 0] ** 2 / w[..., 1] + np.sin(2 * w[..., 1])),
    "smooth, 4 inputs": (4, lambda w: w[..., 0] * w[..., 1] / np.sqrt(w[..., 2]) + w[..., 3] ** 2),
    "kinked, 2 inputs": (2, lambda w: w[..., 0] + 3 * np.maximum(w[..., 0] * w[..., 1] - 1.2, 0)),
}


def cvar_error(shape, size, samples, surface, seeds=10):
    """The root mean square error of CVaR 0.9 over the seeds, as a share of the outcome's deviation."""
    outcomes = np.sort(shape(lognorm(0.3).ppf(qmc.Sobol(size, seed=0).random_base2(18))))
    options = {"UNCERTAIN_VARIABLE": "* LOGNORMAL 0 0.3", "UNCERTAIN_SAMPLES": samples, "RISK_MEASURE": "CVAR 0.9"}
    options["RESPONSE_SURFACE"] = surface
    found = [madsopt.minimize(shape, np.ones(size), seed=seed, options=options).fun for seed in range(seeds)]
    return np.sqrt(np.mean((found - outcomes[-len(outcomes) // 10 :].mean()) ** 2)) / outcomes.std()


def surface():
    columns = [(count, True) for count in (10, 20, 40)] + [(count, False) for count in (20, 40, 160, 640)]
    print(f"{'':18}", *(f"{'surface' if on else 'plain':>8} {count:<3}" for count, on in columns))
    for name, (size, shape) in SHAPES.items():
        print(f"{name:18}", *(f"{cvar_error(shape, size, *column):12.1%}" for column in columns), flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # The surfaces of few points are poor on purpose.
    for part in sys.argv[1:] or ("answers", "surface"):
        {"answers": answers, "surface": surface}[part]()
