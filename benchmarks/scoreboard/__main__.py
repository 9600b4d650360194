"""Run madsopt, and the peers if asked, and print the scores. Peers that are not run are taken from the record."""

import argparse
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.scoreboard.profiles import draw
from benchmarks.scoreboard.running import Run, run_case
from benchmarks.scoreboard.scores import RECORDS, print_table, read_record, score, write_record
from benchmarks.scoreboard.solvers import SOLVERS


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scoreboard", description=__doc__)
    parser.add_argument("record", nargs="?", default="main", choices=sorted(p.stem for p in RECORDS.iterdir()))
    parser.add_argument("--peers", action="store_true", help="run the peers again too, with one seed")
    parser.add_argument("--save", action="store_true", help="write the peers' results to the record")
    parser.add_argument("--suite", action="append", help="only this suite; may be repeated")
    parser.add_argument("--set", action="append", default=[], metavar="'KEYWORD value'", help="for madsopt")
    parser.add_argument("--rescale", choices=["variable", "objective", "constraint"], help="by a million, for madsopt")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--cases", action="store_true", help="also print a line per case")
    parser.add_argument("--plot", type=Path, help="draw the data profiles in this file")
    return parser.parse_args()


def main() -> None:
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # One core for each case.
    given = arguments()
    options = dict(line.split(None, 1) for line in given.set)
    record = read_record(given.record)
    entries = [entry for entry in record if not given.suite or entry["suite"] in given.suite]
    runs: dict[str, list[Run]] = {solver: [] for solver in (SOLVERS if given.peers else ["madsopt"])}

    def run_entry(entry: dict) -> None:
        for solver, all_runs in runs.items():
            if solver == "madsopt":
                new = [run_case(solver, entry, seed, options, given.rescale) for seed in range(given.seeds)]
            else:
                new = [run_case(solver, entry, 0, {})]
            entry["hits"][solver] = [run.hits for run in new]
            all_runs += new
            for error in {run.error for run in new} - {""}:
                print(f"{entry['name']}: {solver}: {error}", flush=True)
        if given.cases:
            scores = "  ".join(f"{name} {score([entry], name):3.0f}" for name in entry["hits"])
            print(f"{entry['name']:28} n={entry['n']:<3}{scores}", flush=True)

    with ThreadPoolExecutor(given.jobs) as pool:
        list(pool.map(run_entry, entries))
    print_table(entries)
    for solver, all_runs in runs.items():
        each = 1e3 * sum(run.seconds for run in all_runs) / max(1, sum(run.evaluations for run in all_runs))
        print(f"{solver}: {each:.2f} ms of its own CPU time per evaluation")
    if given.plot:
        draw(entries, given.plot)
    if given.save:
        peers_only = [e | {"hits": {k: v for k, v in e["hits"].items() if k != "madsopt"}} for e in record]
        write_record(given.record, peers_only)


if __name__ == "__main__":
    main()
