"""The poll with the surrogate search alone, for each model and formulation, beside the bare poll.

    python -m benchmarks.surrogates [--cases 99] [ROW ...]

The scoreboard's cases and targets, with a quarter of its budget: the score is the share of targets reached within
10 and within 25 times n + 1 evaluations.
"""

import argparse
import logging
import time
import warnings
from contextlib import suppress

import numpy as np

from benchmarks.scoreboard.cases import load
from benchmarks.scoreboard.running import AllReached, Recorder
from benchmarks.scoreboard.scores import in_units, read_record, suites
from benchmarks.scoreboard.solvers import SOLVERS

CHECKPOINTS = (10, 25)
MODELS = ("PRS", "RBF", "KS", "KRIGING", "LOWESS", "CN", "ENSEMBLE", "ENSEMBLE_STAT", "DACE")
FORMULATIONS = ("FSP", "EIS", "EFI", "EFIS", "EFIM", "EFIC", "PFI")
POLL = {"QUAD_MODEL_SEARCH": "no", "NM_SEARCH": "no", "SPECULATIVE_SEARCH": "no"}
SEARCH = {"SGTELIB_MODEL_SEARCH": "yes"}


def alone(model, formulation="FS"):
    return POLL | SEARCH | {"SGTELIB_MODEL_DEFINITION": f"TYPE {model}", "SGTELIB_MODEL_FORMULATION": formulation}


ROWS = {
    "bare poll": POLL,
    **{model: alone(model) for model in MODELS},
    **{f"KRIGING, {name}": alone("KRIGING", name) for name in FORMULATIONS},
    "default searches": {},
    "default searches and PRS": SEARCH,
}


def run(entry, options):
    """Records the hits in the entry. Returns the solver's own CPU seconds, and its evaluations."""
    case = load(entry["name"])
    recorder = Recorder(case, entry["targets"], stop_early=True)
    began = time.process_time()
    with suppress(AllReached):
        SOLVERS["madsopt"](recorder, case, 0, options | {"MAX_BB_EVAL": CHECKPOINTS[-1] * (entry["n"] + 1)})
    entry["hits"]["madsopt"] = [recorder.hits]
    return time.process_time() - began - recorder.seconds, recorder.evaluations


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", metavar="ROW", help="; ".join(ROWS))
    parser.add_argument("--cases", type=int, default=5, help="this many of each suite, those of fewest variables")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)

    groups = [group for name, group in suites(read_record("main")).items() if name != "all"]
    entries = [entry for group in groups for entry in sorted(group, key=lambda entry: entry["n"])[: args.cases]]
    print(f"| {len(entries)} cases |", " | ".join(suites(entries)), "| ms |\n" + "|---" * (len(groups) + 3) + "|")
    for row in args.rows or ROWS:
        seconds, evaluations = np.sum([run(entry, ROWS[row]) for entry in entries], axis=0)
        scores = [
            100 * np.mean([in_units(group, "madsopt") <= budget for budget in CHECKPOINTS])
            for group in suites(entries).values()
        ]
        print(
            f"| {row} |", " | ".join(f"{s:.0f}" for s in scores), f"| {1000 * seconds / evaluations:.1f} |", flush=True
        )


if __name__ == "__main__":
    main()
