"""Records of when solvers reached their targets, and the scores that follow from them.

A record is a list of entries: a case's ``name``, ``suite``, ``n``, ``targets``, and ``hits`` by solver and seed.
"""

import json
from pathlib import Path

import numpy as np

RECORDS = Path(__file__).with_name("records")
CHECKPOINTS = (10, 25, 50, 100)
"""Budgets at which targets are counted, in units of n + 1 evaluations."""


def read_record(name: str) -> list[dict]:
    return json.loads((RECORDS / f"{name}.json").read_text())


def write_record(name: str, entries: list[dict]) -> None:
    (RECORDS / f"{name}.json").write_text("[\n" + ",\n".join(map(json.dumps, entries)) + "\n]\n")


def in_units(entries: list[dict], solver: str) -> np.ndarray:
    """Hits as (seed, case, target), in units of n + 1 evaluations; infinite where missed."""
    table = np.array([entry["hits"][solver] for entry in entries], dtype=float)
    table /= np.array([entry["n"] + 1 for entry in entries])[:, None, None]
    return np.nan_to_num(table, nan=np.inf).swapaxes(0, 1)


def score(entries: list[dict], solver: str) -> float:
    return 100 * float(np.mean([in_units(entries, solver) <= budget for budget in CHECKPOINTS]))


def speedup(entries: list[dict], solver: str, peer: str) -> float:
    """Geometric mean of the peer's evaluations over the solver's; a miss costs twice the budget."""
    ours, theirs = np.broadcast_arrays(in_units(entries, solver)[:, None], in_units(entries, peer)[None])
    either = np.isfinite(ours) | np.isfinite(theirs)
    miss = 2 * CHECKPOINTS[-1]
    return float(np.exp(np.mean(np.log(np.minimum(theirs, miss) / np.minimum(ours, miss))[either])))


def suites(entries: list[dict]) -> dict[str, list[dict]]:
    groups = {entry["suite"]: [e for e in entries if e["suite"] == entry["suite"]] for entry in entries}
    return groups | {"all": entries} if len(groups) > 1 else groups


def print_table(entries: list[dict]) -> None:
    """In Markdown. ``hindsight`` is the best peer for each case, chosen after the fact."""
    peers = [name for name in entries[0]["hits"] if name != "madsopt"]
    print("| suite | cases | madsopt |", " | ".join(peers), "| hindsight | times fewer than NOMAD |")
    print("|---" * (len(peers) + 5) + "|")
    for suite, group in suites(entries).items():
        hindsight = np.mean([max(score([entry], peer) for peer in peers) for entry in group])
        scores = " | ".join(f"{value:.1f}" for value in [*(score(group, s) for s in ["madsopt", *peers]), hindsight])
        print(f"| {suite} | {len(group)} | {scores} | {speedup(group, 'madsopt', 'nomad'):.2f} |")
