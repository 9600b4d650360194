"""How much sooner several workers reach the scoreboard's targets: ``python -m benchmarks.speedup [WORKERS...]``.

Time is simulated. An evaluation takes from 1 to 8 units, and one worker has time for its usual budget.
"""

import heapq
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import madsopt
from benchmarks.scoreboard.cases import load
from benchmarks.scoreboard.running import Recorder
from benchmarks.scoreboard.scores import read_record

EVERY = 3
"""Only every third case is run, since many workers mean many evaluations."""
MOST_BUDGETS = 3
"""A run ends after this many times the evaluations that one worker gets."""


def times(entry: dict, workers: int) -> np.ndarray:
    """When each target is reached, in mean evaluation times. A miss costs twice the time allowed."""
    warnings.simplefilter("ignore")
    case, rng = load(entry["name"]), np.random.default_rng(0)
    recorder, running, now, count = Recorder(case, entry["targets"]), [], 0.0, 0
    optimizer = madsopt.Optimizer(
        case.x0,
        bounds=list(zip(case.lower, case.upper, strict=True)),
        outputs=case.output_types,
        integrality=np.arange(len(case.x0)) < case.integers,
        max_evals=case.budget * min(workers, MOST_BUDGETS),
    )
    while None in recorder.hits and now < case.budget and not optimizer.done:
        while len(running) < workers and (x := optimizer.ask()) is not None:
            heapq.heappush(running, (now + rng.uniform(1, 8) / 4.5, count := count + 1, x))
        if running:
            now, _, x = heapq.heappop(running)
            optimizer.tell(x, recorder.evaluate(x, now))
    return np.array([2 * case.budget if hit is None else hit for hit in recorder.hits]) / case.budget


def all_times(workers: int) -> np.ndarray:
    with ProcessPoolExecutor() as pool:
        return np.array(list(pool.map(partial(times, workers=workers), read_record("main")[::EVERY])))


def main() -> None:
    alone = all_times(1)
    print(f"| workers | targets reached | times sooner |\n|---|---|---|\n| 1 | {np.mean(alone < 2):.0%} | 1 |")
    for workers in map(int, sys.argv[1:] or (8, 32, 256)):
        together = all_times(workers)
        either = (alone < 2) | (together < 2)
        sooner = np.exp(np.log(alone / together)[either].mean())
        print(f"| {workers} | {np.mean(together < 2):.0%} | {sooner:.1f} |", flush=True)


if __name__ == "__main__":
    main()
