"""The files in param_files/, with their real simulators."""

import json
import os
import re
import shutil
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PUBLISHED = {"welded_beam": 1.724852, "pressure_vessel": 6059.714335, "spring": 0.012665}
OTHERS = sorted({path.stem for path in ROOT.glob("param_files/*.txt")} - set(PUBLISHED))


@pytest.fixture
def run_example(study, monkeypatch):
    for name in ("problems", "param_files"):
        shutil.copytree(ROOT / name, study.folder / name, ignore=shutil.ignore_patterns("*.journal*"))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)

    def run(name, *arguments):
        params = study.folder / "param_files" / f"{name}.txt"
        text = params.read_text(encoding="utf-8")
        if (program := re.search(r"(?m)^BB_EXE\s+[\"']?\$([\w.-]+)", text)) and not shutil.which(program[1]):
            pytest.skip(f"needs {program[1]}")
        # Without site packages, a simulator can import only the standard library.
        params.write_text(text.replace("$python3 ", "$python3 $-S $-E "), encoding="utf-8")
        return json.loads(study.madsopt("run", params, "--json", *arguments, status=None, timeout=600).stdout)

    return run


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_published_optimum_is_reached(run_example, name):
    target = PUBLISHED[name] * 1.001
    result = run_example(name, "--set", f"F_TARGET {target}")
    assert result["status"] == "feasible"
    assert PUBLISHED[name] * 0.9999 <= result["f"] <= target
    assert bool(result["failures"]) == (name == "spring")
    searches = {row["search"] for row in result["searches"] if row["evaluations"]}
    assert ("surrogate search" in searches) == (name == "welded_beam")


@pytest.mark.parametrize("name", OTHERS)
def test_every_other_example_runs_and_has_a_report(run_example, study, name):
    result = run_example(name, "--set", "MAX_BB_EVAL 40")
    assert result["failures"] < result["evaluations"] <= 40
    study.madsopt("report", f"param_files/{name}.txt")
    assert "<h2>Convergence</h2>" in (study.folder / "param_files" / f"{name}.html").read_text(encoding="utf-8")
