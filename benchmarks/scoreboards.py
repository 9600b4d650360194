"""The benchmarks that count how soon targets are reached, on the cases that a record lists."""

import heapq
import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import solvers
from benchmarks.benchmark import Benchmark, Column, Entry, Result, markdown, milliseconds, suites, values
from benchmarks.case import Case, Recorder
from benchmarks.problems import load

RECORDS = Path(__file__).with_name("records")
CHECKPOINTS = (0.1, 0.25, 0.5, 1.0)
"""The shares of the budget at which targets are counted."""
MISS = 2.0
"""In budgets, what a target costs that is never reached."""


def peer(solver, **options) -> Column:
    return Column(solver, options, seeds=1, peer=True)


PEERS = {
    "NOMAD": peer(solvers.run_nomad),
    "COBYQA": peer(solvers.run_cobyqa),
    "CMA-ES": peer(solvers.run_cma),
    "Nelder-Mead": peer(solvers.run_nelder_mead),
}
DESIGN_PEERS = PEERS | {"COBYQA": peer(solvers.run_cobyqa, scale=True), "SLSQP": peer(solvers.run_slsqp)}
FIT_PEERS = {"NOMAD": PEERS["NOMAD"], "DFO-LS": peer(solvers.run_dfols), "differences": peer(solvers.run_differences)}
POLL = {"QUAD_MODEL_SEARCH": "no", "NM_SEARCH": "no", "SPECULATIVE_SEARCH": "no"}


def cases_of(name: str) -> list[Entry]:
    """The entries of another benchmark's record, without their results."""
    return [{k: v for k, v in e.items() if k != "results"} for e in json.loads((RECORDS / f"{name}.json").read_text())]


def in_budgets(record: list[Entry], column: str) -> np.ndarray:
    """(case, seed, target): when each target was reached, as a share of the budget."""
    return np.array([values(entry, column, "hits") / entry["budget"] for entry in record])


def times_fewer(record: list[Entry], column: str, other: str) -> float:
    """The geometric mean of the other's evaluations over this column's, across the targets that either reaches."""
    ours, theirs = np.broadcast_arrays(in_budgets(record, column)[:, :, None], in_budgets(record, other)[:, None])
    either = np.isfinite(ours) | np.isfinite(theirs)
    return float(np.exp(np.log(np.minimum(theirs, MISS) / np.minimum(ours, MISS))[either].mean()))


class Scoreboard(Benchmark):
    checkpoints: tuple[float, ...] = CHECKPOINTS

    def __init__(self, name: str, peers: dict[str, Column]) -> None:
        self.name, self.columns = name, {"madsopt": Column(), **peers}

    def score(self, entry: Entry, result: Result) -> float:
        hits = np.array(result["hits"], dtype=float)
        return 100 * float(np.mean([hits <= share * entry["budget"] for share in self.checkpoints]))

    def mean(self, record: list[Entry], column: str) -> float:
        return float(np.mean([[self.score(entry, run) for run in entry["results"][column]] for entry in record]))

    def table(self, record: list[Entry]) -> str:
        rows, peers = [], [label for label, column in self.columns.items() if column.peer]
        for suite, group in suites(record).items():
            hindsight = np.mean([max(self.mean([entry], peer) for peer in peers) for entry in group])
            scores = [f"{score:.1f}" for score in (*(self.mean(group, column) for column in self.columns), hindsight)]
            rows.append([suite, len(group), *scores, f"{times_fewer(group, 'madsopt', 'NOMAD'):.2f}"])
        return markdown(["Suite", "Cases", *self.columns, "Hindsight", "Times fewer than NOMAD"], rows)


class Fits(Scoreboard):
    """madsopt is given the formula and the residuals, and once more only their one number."""

    def __init__(self, name: str) -> None:
        super().__init__(
            name, {"madsopt": Column(solvers.run_by_formula), "without the formula": Column(), **FIT_PEERS}
        )


class WorstConstraint(Scoreboard):
    """The main cases that have inequalities, with a limit on the worst of them in place of one on each."""

    def __init__(self) -> None:
        self.name = "worst-constraint"
        self.columns = {
            "madsopt": Column(solvers.run_worst_by_formula),
            "by a wrapper": Column(solvers.run_worst_by_wrapper),
            "one by one": Column(),
        }

    def entries(self) -> list[Entry]:
        return [entry for entry in cases_of("main") if entry["suite"] == "inequality"]

    def table(self, record: list[Entry]) -> str:
        labels = ("`max(c) <= 0`, of a vector", "the worst, worked out by a wrapper", "a constraint for each")
        rows = [
            [label, f"{self.mean(record, column):.1f}", f"{times_fewer(record, column, 'by a wrapper'):.1f}"]
            for label, column in zip(labels, self.columns, strict=True)
        ]
        return markdown(["Stated as", "Score", "Times fewer than with the wrapper"], rows)


class Careless(Scoreboard):
    """Main cases with careless starts and bounds, or with runs that are skipped. Each keeps its targets.

    The method was tuned on every other case of each kind, starting with the first.
    """

    seeds = 1
    KINDS = {
        "smooth": {
            "": "as published",
            "wide:": "bounds of 1e10 for none",
            "nearly-zero:": "starts of 1e-10",
            "from-zero:": "starts of 0, in units from 1e-6 to 1e6",
        },
        "inequality": {
            "": "with inequalities, as published",
            "skip-1e20:1:": "skipped runs print 1e20",
            "skip-zero:1:": "skipped runs print 0",
            "skip-1e6:1:": "skipped runs print 1e6",
        },
    }

    def __init__(self) -> None:
        super().__init__("careless", {})

    def entries(self) -> list[Entry]:
        return [
            entry | {"name": prefix + entry["name"], "suite": label}
            for suite, kinds in self.KINDS.items()
            for prefix, label in kinds.items()
            for entry in [e for e in cases_of("main") if e["suite"] == suite][:: 1 if suite == "smooth" else -1]
        ]

    def table(self, record: list[Entry]) -> str:
        *groups, _ = suites(record).items()
        rows = [[label, *(f"{self.mean(group[k::2], 'madsopt'):.1f}" for k in (0, 1))] for label, group in groups]
        return markdown(["Cases", "Tuned on", "Held back"], rows)


class Scatter(Scoreboard):
    """The public cases with inequalities, made rough. Each keeps its targets, though the scatter hides the last."""

    def __init__(self) -> None:
        super().__init__("scatter", PEERS)

    def entries(self) -> list[Entry]:
        return [
            entry | {"name": f"scatter:0.003:{entry['name']}", "suite": suite}
            for record, suite in (("held-out", "held back"), ("main", "tuned on"))
            for entry in cases_of(record)
            if entry["suite"] == "inequality"
        ]


class Settings(Scoreboard):
    """madsopt under several settings, a row for each, on the main cases."""

    seeds = 1

    def __init__(self, name: str, settings: dict[str, solvers.Options]) -> None:
        self.name, self.columns = name, {label: Column(options=options) for label, options in settings.items()}

    def entries(self) -> list[Entry]:
        return cases_of("main")

    def table(self, record: list[Entry]) -> str:
        groups = suites(record)
        rows = [
            [column, *(f"{self.mean(group, column):.0f}" for group in groups.values())]
            + [f"{milliseconds(record, column):.1f}"]
            for column in self.columns
        ]
        return markdown(["Setting", *groups, "ms"], rows)


def ablation() -> Settings:
    off = ("QUAD_MODEL_SEARCH", "BUNDLE_SEARCH", "GLOBAL_SEARCH", "VNS_MADS_SEARCH")
    settings = {"defaults": {}} | {f"`{keyword} no`": {keyword: "no"} for keyword in off}
    settings["both of the last two"] = dict.fromkeys(off[2:], "no")
    return Settings("ablation", settings | {"`NM_SEARCH yes`": {"NM_SEARCH": "yes"}})


class MoreDesigns(Scoreboard):
    """The engineering simulators with other arguments. A suite's name says whether the method was tuned on it."""

    seeds = 1

    def __init__(self) -> None:
        super().__init__("more-designs", {"SLSQP": DESIGN_PEERS["SLSQP"]})

    def table(self, record: list[Entry]) -> str:
        *groups, _ = suites(record).items()
        rows = [[suite, len(group), *(f"{self.mean(group, c):.1f}" for c in self.columns)] for suite, group in groups]
        return markdown(["Suite", "Cases", *self.columns], rows)


class MoreMinima(Settings):
    """COCO's functions with many minima, in other instances, with each model for the global search and with none."""

    def __init__(self) -> None:
        kriging = {
            "SGTELIB_MODEL_SEARCH": "yes",
            "SGTELIB_MODEL_DEFINITION": "TYPE DACE CORRELATION MATERN52 BUDGET 5",
            "SGTELIB_MODEL_FORMULATION": "EFI",
        }
        super().__init__(
            "more-minima", {"`GLOBAL_SEARCH no`": {"GLOBAL_SEARCH": "no"}, "defaults": {}, "with kriging": kriging}
        )
        self.seeds = 3

    def entries(self) -> list[Entry]:
        return []


class Surrogates(Settings):
    """The poll with the surrogate search alone, on each suite's five smallest cases and a quarter of the budget."""

    checkpoints = CHECKPOINTS[:2]

    def __init__(self) -> None:
        search = {"SGTELIB_MODEL_SEARCH": "yes"}
        models = ("PRS", "RBF", "KS", "KRIGING", "LOWESS", "CN", "ENSEMBLE", "ENSEMBLE_STAT", "DACE")
        settings = {model: POLL | search | {"SGTELIB_MODEL_DEFINITION": f"TYPE {model}"} for model in models}
        for formulation in ("FSP", "EIS", "EFI", "EFIS", "EFIM", "EFIC", "PFI"):
            settings[f"KRIGING, {formulation}"] = settings["KRIGING"] | {"SGTELIB_MODEL_FORMULATION": formulation}
        defaults = {"default searches": {}, "default searches and PRS": search}
        super().__init__("surrogates", {"bare poll": POLL, **settings, **defaults})

    def entries(self) -> list[Entry]:
        *groups, _ = suites(cases_of("main")).values()
        return [entry for group in groups for entry in sorted(group, key=lambda entry: entry["budget"])[:5]]

    def options(self, entry: Entry, case: Case) -> solvers.Options:
        return {"MAX_BB_EVAL": int(self.checkpoints[-1] * case.budget)}


class Speedup(Scoreboard):
    """Every third main case with several workers, in simulated time. An evaluation takes 1 to 8 parts of 4.5."""

    seeds = 1
    budgets = 3
    """Several workers get at most this many times the evaluations of one."""

    def __init__(self) -> None:
        self.name, self.columns = (
            "speedup",
            {str(count): Column(options={"workers": count}) for count in (1, 8, 32, 256)},
        )

    def entries(self) -> list[Entry]:
        return cases_of("main")[::3]

    def run(self, entry: Entry, column: Column, seed: int) -> Result:
        import madsopt

        case, rng, options = load(entry["name"]), np.random.default_rng(seed), dict(column.options)
        workers, recorder, running, now = options.pop("workers"), Recorder(case, entry["targets"]), [], 0.0
        allowed = replace(case, budget=case.budget * min(workers, self.budgets))
        optimizer = madsopt.Optimizer(**solvers.statement(allowed, seed, options))
        while None in recorder.hits and now < case.budget and not optimizer.done:
            while len(running) < workers and (x := optimizer.ask()) is not None:
                heapq.heappush(running, (now + rng.uniform(1, 8) / 4.5, x.tolist()))
            if running:
                now, x = heapq.heappop(running)
                optimizer.tell(x, recorder.evaluate(x, now))
        return {"hits": recorder.hits}

    def table(self, record: list[Entry]) -> str:
        rows = [
            [
                workers,
                f"{np.isfinite(in_budgets(record, workers)).mean():.0%}",
                f"{times_fewer(record, workers, '1'):.1f}",
            ]
            for workers in self.columns
        ]
        return markdown(["Workers", "Targets reached", "Times sooner"], rows)


def rescaled(what: str, case: Case, seed: int) -> Case:
    """In other units: the first bounded real variable, the objective or the first inequality, times a million."""
    columns = np.arange(case.objectives + case.inequalities + case.equalities)
    wanted = {"objective": 0, "constraint": case.objectives if case.inequalities else -1}.get(what, -1)
    factors, units = np.where(columns == wanted, 1e6, 1.0), np.ones(case.n)
    if what == "variable":
        bounded = np.isfinite(case.upper - case.lower) & (np.arange(case.n) >= case.integers)
        units[np.flatnonzero(bounded)[:1]] = 1e6
    return replace(case, units=units, observe=lambda x, y: factors * case.observe(x, y))


def jittered(case: Case, seed: int) -> Case:
    """With its start moved by about 2%, and still feasible if it was. The seed alone hardly moves a descent."""
    rng, x0 = np.random.default_rng([seed, 3]), case.x0
    if x0 is None:
        return case
    was_feasible = case.is_feasible(x0, case.outputs(x0))
    starts = (case.snapped(x0 + 0.02 * np.where(x0 == 0, 0.1, x0) * rng.standard_normal(case.n)) for _ in range(200))
    return replace(case, x0=next((x for x in starts if not was_feasible or case.is_feasible(x, case.outputs(x))), x0))
