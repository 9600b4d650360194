import base64
import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

import madsopt
from madsopt.evaluation.saved import load_run
from madsopt.reporting.progress import as_answer
from madsopt.reporting.report.page import render
from madsopt.reporting.saved import from_one_reference, outcome_so_far

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
FLAGS = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
HOSTILE = "</td><script>document.title='run'</script><img src=x> {{ 7 * 7 }} $\\frac$ & \u6e29\u5ea6"
BOX = "DIMENSION 3\nX0 * 0\nLOWER_BOUND * 0\nUPPER_BOUND * 1\n"

# The report allows no script of its own, so a page around it takes the measurements.
INSPECTOR = """<body><script>
onload = () => {
  const found = [...document.querySelectorAll("iframe")].map(({contentDocument: page, contentWindow: view}) => ({
    text: page.body.textContent,
    images: [...page.images].map(image => image.naturalWidth),
    scripts: page.scripts.length,
    fetched: view.performance.getEntriesByType("resource").length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    pins: [...page.querySelectorAll(".pin")].map(pin => {
      const own = pin.getBoundingClientRect(), track = pin.parentNode.getBoundingClientRect();
      return (own.x + own.width / 2 - track.x) / track.width;
    }),
  }));
  document.body.textContent = JSON.stringify(found);
};
</script>"""


def points(count):
    return np.random.default_rng(0).uniform(size=(count, 3))


def constrained(stage):
    """Only ``a`` costs; ``floor`` holds it at 0.25; the simulator fails where ``c`` is above 0.7."""
    names = "VARIABLE_NAMES a b c\nOUTPUT_NAMES cost floor roomy\nCONSTRAINT floor >= 0.25\n"
    stage.start(f"{names}# {HOSTILE}", BOX + "BB_OUTPUT_TYPE OBJ PB PB\n")
    for a, b, c in [*points(80), (0.25, 1, 0.5)]:
        why = f"{HOSTILE} \x1b[2J at step {a:.3f}"
        stage.tell([a, b, c], f"{a} {a} {b - 2}", fails=c > 0.7, why=why, origin=HOSTILE)
    return stage.finish(searches=[{"search": HOSTILE, "evaluations": 81, "improvements": 4, "gain": 1.0}])


def with_front(stage):
    stage.start("", BOX + "BB_OUTPUT_TYPE OBJ OBJ OBJ\n")
    for a, b, c in points(30):
        stage.tell([a, b, c], f"{a} {b} {2 - a - b}")
        front = tuple(as_answer(stage.settings.problem.outputs, step.evaluation) for step in stage.progress)
        stage.answer = replace(front[0], front=front, figures={"hypervolume": len(front) ** 0.5})
        stage.progress[-1] = replace(stage.progress[-1], answer=stage.answer, improved=True)
    return stage.finish()


def with_findings(stage):
    outcomes = {"values": [*(points(50)[:, 0] * 20), None], "weights": [1] * 51, "mean": 10.5}
    calibration = [
        {"parameter": name, "value": v, "reliability": v / 6, "low": v / 7, "high": v / 5, "kept": v > 1}
        for name in ("rate", HOSTILE)
        for v in range(5)
    ]
    return stage.start().usual().finish(outcomes=outcomes, calibration=calibration, reliability_threshold=0.2, own=[1])


def text_of(page):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page.partition("<body>")[2])).split())


def test_what_the_report_concludes(stage):
    text = text_of(render(constrained(stage).saved()))
    for part in ("floor 0.25 >= 0.25 active", "roomy -1 <= 0 0%", "b 1 0 to 1 at upper bound"):
        assert part in text
    assert re.search("Variable cost floor a (100|>99)% (100|>99)%", text)
    assert re.search(r"Where c is 0\.7\d* or more, (\d+) of \1 failed \(100%\), against 0% elsewhere", text)
    assert "other reasons" not in text, "reasons that differ in a number are one"
    assert text.index("Best point") < text.index("What limits the answer") < text.index("Convergence")
    assert "Workers" not in text, "one worker is nothing to report"
    assert "Searches" not in text, "nor is one search"
    assert "2 workers, busy 40% of the time" in text_of(render(replace(stage.saved(), workers=2)))


@pytest.mark.parametrize(
    ("results", "said"),
    [
        ([], "no usable evaluation"),
        ([None] * 3, "3 of 3 evaluations failed"),
        (["1 0"], "too few"),
        (["1 2", "1 1"], "Least infeasible point"),
        (["inf inf", "1.7e308 -inf", "-1.7e308 0", "-inf 0"] * 3, "Best f -inf"),
        (["1e-320 0", "0 0", "1e299 0", None] * 4, "Best f 0"),
        (["5 0"] * 12, "too irregular"),
    ],
)
def test_odd_runs_get_a_page(stage, results, said):
    stage.start()
    for i, text in enumerate(results):
        stage.tell([i, 1], text or "", fails=text is None)
    assert said in text_of(render(stage.saved()))


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_in_a_browser(stage):
    frames = ""
    for kind in (constrained, with_front, with_findings):
        (stage.folder / f"{kind.__name__}.html").write_text(render(kind(stage).saved()), encoding="utf-8")
        frames += "".join(f'<iframe src="{kind.__name__}.html" width="{width}"></iframe>' for width in (1100, 380))
    (stage.folder / "inspector.html").write_text(INSPECTOR + frames)

    flags = [
        *FLAGS.split(),
        "disable-sync",
        "allow-file-access-from-files",
        f"user-data-dir={stage.folder / 'profile'}",
    ]
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [CHROMIUM, *(f"--{flag}" for flag in flags), "--dump-dom", (stage.folder / "inspector.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=180, check=True).stdout
    views = json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.S)[1]))

    assert [len(view["images"]) for view in views] == [3, 3, 2, 2, 4, 4]
    for view in views:
        assert all(view["images"]), "each plot is an image that the browser can draw"
        assert (view["scripts"], view["fetched"], view["overflow"]) == (0, 0, 0)
    usual, front, findings = views[::2]
    assert usual["pins"] == pytest.approx([0.25, 1, 0.5], abs=0.01)
    assert f"{HOSTILE} \\x1b[2J" in usual["text"]
    assert "Front of 30" in front["text"]
    assert all(part in findings["text"] for part in ("Outcomes at the answer", "Calibration", HOSTILE, "Own"))


def test_the_journal_of_a_growing_front_shows_its_growth(tmp_path):
    starts = [[k / 19, 1 - k / 19] for k in range(20)]
    journal, options = tmp_path / "front.journal", {"X0": starts, "HYPERVOLUME_REFERENCE": [2, 2]}
    madsopt.minimize(
        lambda x: x, bounds=[(0, 1)] * 2, outputs="OBJ OBJ", max_evals=20, options=options, journal=journal
    )
    run = load_run(journal)
    plot = re.search('base64,([^"]*)" alt="The objective against', render(run))[1]
    assert "hypervolume" in base64.b64decode(plot).decode()
    unfinished = outcome_so_far(replace(run, outcome=None))
    assert unfinished.findings["outlook"].startswith("More budget is likely to help, since the last 5 points improved")


def test_past_fronts_are_measured_from_the_last_reference(tmp_path):
    """The front is 1 - x at k/19, so the last reference is (1.1, 1.1), and each new point adds one rectangle."""
    journal, options = tmp_path / "front.journal", {"X0": [[k / 19, 1 - k / 19] for k in range(20)]}
    madsopt.minimize(
        lambda x: x, bounds=[(0, 1)] * 2, outputs="OBJ OBJ", max_evals=20, options=options, journal=journal
    )
    run = load_run(journal)
    volumes = np.cumsum([1.1 * 0.1, *((1.1 - k / 19) / 19 for k in range(1, 20))])
    assert [step.answer.figures["hypervolume"] for step in from_one_reference(run).progress] == pytest.approx(volumes)
    unanalysed = replace(run.outcome, findings={})  # As the first release wrote it.
    for each in (run, replace(run, outcome=None), replace(run, outcome=unanalysed)):
        assert f"by {100 * (volumes[-1] / volumes[-6] - 1):.2g}%" in outcome_so_far(each).findings["outlook"]
