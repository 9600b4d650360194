"""Every benchmark by name, and the manual's tables that follow from their records."""

import re
from pathlib import Path

from benchmarks import answers, classes, scoreboards, standard_errors, studies, timing
from benchmarks.benchmark import Benchmark, markdown
from benchmarks.scoreboards import DESIGN_PEERS, PEERS, RECORDS, Scoreboard, times_fewer

ROOT = Path(__file__).parent.parent
SCOREBOARDS = {
    "{} public problems, held back from tuning": Scoreboard("held-out", PEERS),
    "{} public problems": Scoreboard("main", PEERS),
    "{} ngspice circuits": Scoreboard("circuits", PEERS),
    "{} with failing regions, yes/no constraints or steps": Scoreboard("simulators", PEERS),
    "{} designs on public engineering simulators": Scoreboard("engineering", DESIGN_PEERS),
}
"""Those that the README sums up, by their line in it."""
BENCHMARKS: dict[str, Benchmark] = {
    benchmark.name: benchmark
    for benchmark in (
        *SCOREBOARDS.values(),
        *(scoreboards.Fits("fits"), scoreboards.Fits("more-fits"), scoreboards.WorstConstraint()),
        *(scoreboards.MoreDesigns(), scoreboards.MoreMinima(), scoreboards.Careless(), scoreboards.Scatter()),
        *(scoreboards.ablation(), scoreboards.Surrogates(), scoreboards.Speedup()),
        *(classes.Fronts(), classes.Noise(), classes.Cheap(), classes.Ego(), classes.EgoStops()),
        *(classes.CheapFronts(), classes.NoisyFronts(), classes.CheapNoise(), classes.EgoClasses()),
        *(classes.Categories(), classes.Large(), classes.Sgtelib()),
        *(studies.Uncertainty(), studies.Surfaces(), studies.Calibration(), studies.Kriging()),
        *(standard_errors.StandardErrors(), answers.Answers()),
        *(timing.Cost(), timing.LongRun(), timing.Overhead(), timing.Workers(), timing.Residuals()),
    )
}
GENERATED = re.compile(r"(?P<start><!-- benchmark (?P<name>[\w-]+) -->\n).*?(?=<!-- end -->)", re.DOTALL)


def headline() -> str:
    peers, rows = ["NOMAD", "COBYQA", "CMA-ES"], []
    for label, board in SCOREBOARDS.items():
        record = board.read(RECORDS)
        ours, *theirs = (f"{board.mean(record, column):.0f}" for column in ("madsopt", *peers))
        rows.append(
            [label.format(len(record)), f"**{ours}**", *theirs, f"{times_fewer(record, 'madsopt', 'NOMAD'):.1f}"]
        )
    return markdown(["Problems", "madsopt", *peers, "Times fewer evaluations than NOMAD"], rows)


def pages() -> dict[Path, str]:
    """The README and each page of the manual, with the tables that the records give between its markers."""

    def filled(match: re.Match[str]) -> str:
        name = match["name"]
        table = headline() if name == "headline" else BENCHMARKS[name].table(BENCHMARKS[name].read(RECORDS))
        return f"{match['start']}\n{table}\n\n"

    paths = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    return {path: GENERATED.sub(filled, path.read_text(encoding="utf-8")) for path in paths}
