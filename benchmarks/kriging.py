"""TYPE DACE beside SMT's kriging, both with their defaults: error at new points, and CPU time to fit.

    pip install smt
    python -m benchmarks.kriging

The functions are SMT's own test problems, sampled by Latin hypercubes of 10 points per input.
"""

import argparse
import time
import warnings

import numpy as np
from scipy.stats import qmc
from smt import problems
from smt.surrogate_models import KRG
from threadpoolctl import threadpool_limits

import madsopt

PROBLEMS = {
    "Branin": problems.Branin(),
    "Rosenbrock": problems.Rosenbrock(ndim=4),
    "Cosine product": problems.TensorProduct(ndim=3, func="cos", width=0.5),
    "Welded beam": problems.WeldedBeam(),
    "Robot arm": problems.RobotArm(ndim=6),
    "Borehole": problems.WaterFlow(),
    "Wing weight": problems.WingWeight(),
}
TESTS = 1000


def dace(x, y):
    return madsopt.fit_model("TYPE DACE", x, y).predict


def smt(x, y):
    model = KRG(print_global=False)
    model.set_training_values(x, y)
    model.train()
    return model.predict_values


def measure(fit, problem, seed):
    """The RMSE at new points over the output's standard deviation, and the seconds taken to fit."""
    n = len(problem.xlimits)
    x, new = (qmc.scale(qmc.LatinHypercube(n, seed=seed).random(k), *problem.xlimits.T) for k in (10 * n, TESTS))
    y, truth = problem(x).real, problem(new).real
    began = time.process_time()
    predict = fit(x, y)
    seconds = time.process_time() - began
    return np.sqrt(np.mean((predict(new) - truth) ** 2)) / truth.std(), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(parser.parse_args().seeds)
    warnings.simplefilter("ignore")
    measure(dace, PROBLEMS["Branin"], 0)  # Imports are no part of the cost of a fit.
    print("| Function | Inputs | SMT, error | madsopt, error | SMT, s | madsopt, s |\n" + "|---" * 6 + "|")
    for name, problem in PROBLEMS.items():
        with threadpool_limits(1):
            theirs, ours = (np.median([measure(fit, problem, seed) for seed in seeds], axis=0) for fit in (smt, dace))
        cells = f"{theirs[0]:.2g} | {ours[0]:.2g} | {theirs[1]:.2f} | {ours[1]:.3f}"
        print(f"| {name} | {len(problem.xlimits)} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
