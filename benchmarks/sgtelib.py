"""The surrogate search beside NOMAD's, for each type of model: own CPU time per evaluation, and the answer.

    python -m venv nomad44 && nomad44/bin/pip install pynomadbbo==4.4.0 numpy
    python -m benchmarks.sgtelib --nomad nomad44/bin/python

The surrogate search aborts in NOMAD 4.5 and 4.6. Each solver has the poll and this search, and no other. Without
--nomad, NOMAD's figures come from sgtelib.json, and its times are those of another machine.
"""

import argparse
import json
import subprocess
import time
import warnings
from pathlib import Path

import numpy as np

TYPES = ("PRS", "PRS_EDGE", "PRS_CAT", "RBF", "KS", "KRIGING", "LOWESS", "CN", "ENSEMBLE", "ENSEMBLE_STAT")
OTHERS_OFF = {"QUAD_MODEL_SEARCH": "no", "NM_SEARCH": "no", "SPECULATIVE_SEARCH": "no"}
RECORD = Path(__file__).with_name("sgtelib.json")
EVALUATIONS = 80
PATIENCE = 120
"""Seconds that one run of NOMAD may take."""


def branin(x):
    a, b = x
    return [(b - 5.1 / (4 * np.pi**2) * a**2 + 5 / np.pi * a - 6) ** 2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10]


def rosen_suzuki(x):
    """Hock and Schittkowski's problem 43."""
    a, b, c, d = x
    return [
        a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    ]


def cantilever(x):
    """Svanberg's beam of five sections."""
    return [0.0624 * x.sum(), (np.array([61, 37, 19, 7, 1]) / x**3).sum() - 1]


def wong(x):
    """Hock and Schittkowski's problem 100."""
    a, b, c, d, e, f, g = x
    separable = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return [
        separable + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g,
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]


PROBLEMS = {
    # The function, a feasible start (not a round step from the optimum), the bounds, and the least value.
    "branin": (branin, [6.0, 11.0], [-5, 0], [10, 15], 0.39788736),
    "rosen_suzuki": (rosen_suzuki, [0.1372918, -0.2214731, 0.4193057, 0.0731849], [-4] * 4, [5] * 4, -44.0),
    "cantilever": (cantilever, [7.0] * 5, [1] * 5, [10] * 5, 1.33995636),
    "wong": (wong, [0.0, 0, 0, 0, 0, 0, 1], [-5] * 7, [5] * 7, 680.6300573),
}


def run_madsopt(function, start, lower, upper, options):
    import madsopt

    outputs = options.pop("BB_OUTPUT_TYPE")
    madsopt.minimize(function, start, bounds=list(zip(lower, upper, strict=True)), outputs=outputs, options=options)


def run_nomad(function, start, lower, upper, options):
    import PyNomad

    def blackbox(point):
        values = function(np.array([point.get_coord(i) for i in range(len(start))]))
        point.setBBO(" ".join(repr(float(value)) for value in values).encode())
        return 1

    PyNomad.optimize(blackbox, start, lower, upper, ["DISPLAY_DEGREE 0", *(f"{k} {v}" for k, v in options.items())])


def measure(solver, model, problem, seed):
    """Own CPU seconds, evaluations, and the share of the gap between the start and the optimum that is left."""
    function, start, lower, upper, least = PROBLEMS[problem]
    first, seen = function(np.array(start)), []
    options = OTHERS_OFF | {
        "BB_OUTPUT_TYPE": "OBJ" + " PB" * (len(first) - 1),
        "MAX_BB_EVAL": EVALUATIONS,
        "SEED": seed,
        "SGTELIB_MODEL_SEARCH": "yes",
        "SGTELIB_MODEL_DEFINITION": f"TYPE {model}",
    }
    began = time.process_time()
    solver(lambda x: seen.append(function(x)) or seen[-1], start, lower, upper, options)
    seconds = time.process_time() - began
    best = min(values[0] for values in seen[:EVALUATIONS] if max(values[1:], default=0) <= 0)
    return {"seconds": seconds, "evaluations": len(seen), "gap": max((best - least) / (first[0] - least), 1e-8)}


def measure_nomad(python, model, problem):
    """In a process of its own, which has another environment and may crash. None if it gives no answer."""
    command = [python, __file__, "--peer", model, problem]
    try:
        return json.loads(subprocess.run(command, capture_output=True, timeout=PATIENCE).stdout.splitlines()[-1])
    except (subprocess.TimeoutExpired, IndexError, ValueError):
        return None


def summary(runs):
    """Milliseconds per evaluation, and the geometric mean of the gaps."""
    milliseconds = 1000 * sum(run["seconds"] for run in runs) / sum(run["evaluations"] for run in runs)
    return milliseconds, float(np.exp(np.mean([np.log(run["gap"]) for run in runs])))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--nomad", metavar="PYTHON", help=f"run NOMAD with this Python, and update {RECORD.name}")
    parser.add_argument("--type", action="append", choices=TYPES, help="only this model; may be repeated")
    parser.add_argument("--seeds", type=int, default=3, help="for madsopt; NOMAD runs once")
    parser.add_argument("--peer", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.peer:
        print("\n" + json.dumps(measure(run_nomad, *args.peer, seed=0)))
        return

    warnings.simplefilter("ignore")
    record = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    measure(run_madsopt, "PRS", "branin", 0)  # Imports are no part of the cost of an evaluation.
    print("| Model | NOMAD, ms | madsopt, ms | Ratio | NOMAD, gap | madsopt, gap | Problems won |\n" + "|---" * 7 + "|")
    for model in args.type or TYPES:
        if args.nomad:
            record[model] = {problem: measure_nomad(args.nomad, model, problem) for problem in PROBLEMS}
            RECORD.write_text(json.dumps(record, indent=1) + "\n")
        theirs = {problem: run for problem, run in record[model].items() if run}
        ours = {p: [measure(run_madsopt, model, p, seed) for seed in range(args.seeds)] for p in theirs or PROBLEMS}
        won = sum(summary(ours[problem])[1] <= run["gap"] for problem, run in theirs.items())
        their_ms, their_gap = summary(list(theirs.values())) if theirs else (np.nan, np.nan)
        our_ms, our_gap = summary([run for runs in ours.values() for run in runs])
        cells = f"{their_ms:.0f} | {our_ms:.1f} | {their_ms / our_ms:.0f} | {their_gap:.1e} | {our_gap:.1e}"
        print(f"| {model} | {cells} | {won} of {len(theirs)} |", flush=True)


if __name__ == "__main__":
    main()
