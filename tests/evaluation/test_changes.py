"""Earlier results are used only where they still hold, and the user hears of those that are not used."""

import csv
import io
import json
import os
import re

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import madsopt
from madsopt import InputError
from madsopt.evaluation.saved import load_run

BEAM = """
    VARIABLE_NAMES h
    X0 ( 8 )
    LOWER_BOUND * 1
    UPPER_BOUND * 10
    BB_TEMPLATE deck.tmpl
    EVAL_DIR_COPY material
    OUTPUT_NAMES mass sag
    MINIMIZE mass
    READ_OUTPUT mass AFTER mass
    READ_OUTPUT sag AFTER sag
    MAX_BB_EVAL 12
"""
LIMIT = "CONSTRAINT sag <= 5"


@pytest.fixture
def beam(study):
    """Its sag is load / h, so the least h is load / 5."""
    study.write(BEAM, "print('mass', x[1], '\\nsag', x[0] / x[1] if x[1] != 8 else 'nan')")
    study.params.write_text(study.params.read_text().replace("sim.py", "sim.py deck"))
    (study.folder / "deck.tmpl").write_text("10 {{h}}")
    (study.folder / "material").mkdir()
    (study.folder / "material" / "steel").write_text("210e9")
    return study


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("file", "old", "new", "named"),
    [
        ("deck.tmpl", "10", "20", "the template deck.tmpl has changed"),
        ("material/steel", "210", "70", r"material \(EVAL_DIR_COPY\) has changed"),
        ("params.txt", "AFTER sag", "AFTER sag FIRST", "READ_OUTPUT has changed for sag"),
    ],
)
def test_a_changed_input_or_reader_is_refused_with_both_ways_on(beam, run_here, caplog, file, old, new, named):
    run_here(LIMIT)
    edit(beam.folder / file, old, new)
    before = (beam.folder / "params.txt.journal").read_bytes()
    with pytest.raises(InputError, match=f"{named}.*leave out --resume.*--keep-results"):
        run_here(LIMIT, resume=True)
    assert (beam.folder / "params.txt.journal").read_bytes() == before
    assert len(run_here(LIMIT, "MAX_BB_EVAL 13", resume=True, keep_results=True).progress) == 13
    assert re.search(f"taken to hold still, although {named}", caplog.text)
    assert len(run_here(LIMIT, "MAX_BB_EVAL 14", resume=True).progress) == 14


def test_the_command_has_the_flag_and_asking_for_points_hides_no_change(beam):
    beam.run()
    edit(beam.folder / "deck.tmpl", "10", "20")
    beam.madsopt("ask", beam.params, "--set", "MAX_BB_EVAL 13")
    assert "deck.tmpl" in beam.madsopt("run", beam.params, "--resume", status=2).stderr
    assert beam.run("--resume", "--keep-results")["evaluations"] == 12


@pytest.mark.parametrize("source", ["CACHE_FILE cache.txt", "WARM_START params.txt.journal"])
def test_a_fresh_run_does_not_take_outdated_results_from_a_file(beam, run_here, source):
    run_here("CACHE_FILE cache.txt")
    edit(beam.folder / "deck.tmpl", "10", "20")
    with pytest.raises(
        InputError, match=r"deck.tmpl has changed. To start afresh, (rename cache|leave it out of WARM)"
    ):
        run_here(source)


@pytest.mark.parametrize(("file", "old", "new"), [("sim.py", "import", "# Note\nimport"), ("params.txt", "$-E", "$-I")])
def test_a_changed_script_or_command_gets_a_warning(beam, run_here, caplog, file, old, new):
    run_here()
    edit(beam.folder / file, old, new)
    run_here(resume=True)
    assert f"although {'sim.py' if file == 'sim.py' else 'BB_EXE'} has changed" in caplog.text


def test_another_spelling_or_another_folder_is_no_change(beam, run_here, caplog, monkeypatch):
    run_here()
    edit(beam.params, "AFTER sag", "after 'sag' LAST")
    monkeypatch.chdir(moved := beam.folder.rename(beam.folder.with_name(f"{beam.folder.name}-moved")))
    run_here(params=moved / "params.txt", resume=True)
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize("before", [(), (LIMIT, "CONSTRAINT sag <= 9")])
@pytest.mark.parametrize("role", ["", " EB"])
@pytest.mark.parametrize("how", ["resume", "WARM_START params.txt.journal", "CACHE_FILE cache.txt"])
def test_old_runs_are_scored_anew_under_a_new_limit(beam, run_here, before, role, how):
    old = [step.evaluation for step in run_here("CACHE_FILE cache.txt", *before[1:]).progress]
    lines = ["MAX_BB_EVAL 12"] if how == "resume" else [how, "MAX_BB_EVAL 1"]
    run = run_here(LIMIT + role, *lines, resume=how == "resume")
    assert len(run.progress) == 12 + (how != "resume")
    assert run.answer.feasible
    assert 2 <= run.answer.f <= min(each.trial.x[0] for each in old if 2 <= each.trial.x[0] != 8)
    (start,) = (step.evaluation for step in run.progress if step.evaluation.trial.x[0] == 8)
    assert start.values is None  # It has no sag, which matters now.


def test_named_outputs_may_change_places_as_the_objective(tmp_path):
    def run(function, goal):
        options = {"OUTPUT_NAMES": "a b", "MINIMIZE": goal, "LH_EVAL": 8}
        return madsopt.minimize(function, bounds=[(0, 8)], options=options, journal=tmp_path / "j", resume=True)

    assert run(lambda x: (x[0], -x[0]), "a").x < 1
    assert run(pytest.fail, "b").x > 7


@pytest.mark.parametrize(
    ("rows", "options", "warning"),
    [
        ("0 0 1|9 0 1", {}, "1 of the 2 known point(s) are outside the bounds"),
        ("0 0 1|0 0 2", {}, "1 of the 2 known point(s) repeat an earlier point with another result"),
        ("x0,x1,f,source|0,0,1,cheap", {}, "are results of a cheap simulator that this run does not use"),
        (
            "1 0 0|1 1 0.09|1 -1 0.09",
            {"UNCERTAIN_VARIABLE": "1 NORMAL 0 1", "UNCERTAIN_SAMPLES": 3},
            "3 of the 3 known point(s), from WARM_START or the journal, are not used",
        ),
    ],
)
def test_known_points_that_are_not_used_are_counted(tmp_path, caplog, rows, options, warning):
    (tmp_path / "known").write_text(rows.replace("|", "\n"))
    options = options | {"WARM_START": tmp_path / "known"}
    madsopt.minimize(lambda x: x @ x, [2, 2], bounds=[(-3, 3)] * 2, max_evals=30, options=options)
    assert warning in caplog.text


def test_rows_at_one_point_are_all_draws_of_a_noisy_simulator(tmp_path, caplog):
    (tmp_path / "known").write_text("0 1\n0 2\n0 3\n")
    options = {"WARM_START": tmp_path / "known", "NOISY": True}
    madsopt.minimize(lambda x: 5, [2], max_evals=8, options=options, journal=tmp_path / "j")
    known = [step.evaluation for step in load_run(tmp_path / "j").progress if step.source == "known"]
    assert [(each.trial.repeat, each.values[0]) for each in known] == [(0, 1), (1, 2), (2, 3)]
    assert "not used" not in caplog.text


def test_realisations_beyond_their_bounds_survive_a_change_of_settings(tmp_path):
    def run(function, x0):
        options = {"UNCERTAIN_VARIABLE": "1 NORMAL 0 1", "UNCERTAIN_SAMPLES": 4}
        arguments = {"bounds": [(-3, 3), (-1, 1)], "max_evals": 40, "journal": tmp_path / "j", "resume": True}
        with pytest.warns(UserWarning, match="beyond its bounds"):
            return madsopt.minimize(function, x0, options=options, **arguments)

    assert run(lambda x: x @ x, [2, 0]).fun == run(pytest.fail, [1, 0]).fun


NUMBERED = """
    DIMENSION 2
    X0 ( 0.5 0.5 )
    LOWER_BOUND * 0
    UPPER_BOUND * 10
    BB_OUTPUT_TYPE OBJ EXTRA_O
    EVAL_DIR runs
    EVAL_DIR_KEEP ALL
    WARM_START known.txt
    STATS_FILE stats.txt TAG BBO
    ADD_SEED_TO_FILE_NAMES no
    MAX_BB_EVAL 8
"""


@pytest.mark.parametrize(
    "then", [(), ("--resume", "--set", "UPPER_BOUND * 0.5", "--set", "MAX_BB_EVAL 10"), ("--resume", "--jobs", "3")]
)
def test_an_evaluation_has_one_number_in_every_command_file_and_folder(study, then):
    study.write(NUMBERED, "import os; print((x[0] - 3) ** 2 + (x[1] - 3) ** 2, os.environ['MADSOPT_EVALUATION'])")
    (study.folder / "known.txt").write_text("9 9 72 0\n")
    cheap = ("--set", study.params.read_text().splitlines()[0].replace("BB_EXE", "SURROGATE_EXE"))
    arguments = ("run", study.params, *cheap, "--set", "EVAL_SURROGATE_COST 5")
    shown = study.madsopt(*arguments, "--set", f"MAX_BB_EVAL {5 if then else 8}").stdout
    shown = study.madsopt(*arguments, *then).stdout if then else shown

    rows = list(csv.DictReader(io.StringIO(study.madsopt("export", study.params).stdout)))
    assert all(row["number"] == row["out1"] for row in rows)
    assert all(tag == seen for tag, _, seen in study.rows("stats.txt"))
    status = json.loads(study.madsopt("status", study.params, "--json").stdout)
    number = int(status["outputs"][1])
    assert f"#{number} (" in shown
    assert f"#{number} (" in study.madsopt("status", study.params).stdout
    (input_file,) = (study.folder / "runs" / f"{number:06d}").iterdir()
    assert np.loadtxt(input_file).tolist() == status["x"]


def test_a_cache_of_another_problem_is_refused(beam, run_here):
    run_here("CACHE_FILE cache.txt")
    with pytest.raises(InputError, match=r"sag was output 1 and is now output 0.*rename cache.txt"):
        run_here("CACHE_FILE ./cache.txt", "OUTPUT_NAMES sag mass", "MINIMIZE sag")


def test_a_cache_without_its_journal_is_checked_by_the_times_of_files(beam, run_here, caplog):
    run_here("CACHE_FILE cache.txt")
    (beam.folder / "params.txt.journal").unlink()
    os.utime(beam.folder / "deck.tmpl", (later := (beam.folder / "cache.txt").stat().st_mtime + 60, later))
    run_here("CACHE_FILE cache.txt")
    assert "deck.tmpl has been saved since" in caplog.text


def test_a_renamed_template_a_log_and_result_files_are_no_changes(beam, run_here, caplog):
    edit(beam.params, "sim.py deck", "sim.py deck --log notes")
    edit(beam.params, "EVAL_DIR_COPY material", "EVAL_DIR_COPY material\nHISTORY_FILE material/history.txt")
    (beam.folder / "notes").write_text("one")
    run_here()
    (beam.folder / "notes").write_text("two")
    (beam.folder / "deck.tmpl").rename(beam.folder / "beam.tmpl")
    edit(beam.params, "deck.tmpl", "beam.tmpl deck")
    run_here(resume=True)
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize(("words", "file"), [("--config=case.ini", "case.ini"), ("$-m $helper", "helper.py")])
def test_a_file_that_the_command_names_in_another_way_is_watched(beam, run_here, caplog, words, file):
    edit(beam.params, "sim.py deck", f"sim.py deck {words}")
    for text in ("one", "two"):
        (beam.folder / file).write_text(text)
        run_here(resume=True)
    assert f"although {file} has changed" in caplog.text


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({}, ""),
        ({"args": (20,)}, "args"),
        ({"constraints": LinearConstraint([[1]], lb=4)}, "a constraint"),
        ({"fun": lambda x, load: 2 * load * x[0]}, "the function"),
    ],
)
def test_python_warns_of_a_changed_function_argument_or_constraint(tmp_path, caplog, change, named):
    def cost(x, load):
        return load * x[0]

    call = {"fun": cost, "x0": [5], "args": (10,), "constraints": LinearConstraint([[1]], lb=2), "max_evals": 3}
    for arguments in (call, call | change):
        madsopt.minimize(**arguments, journal=tmp_path / "j", resume=True)
    assert re.findall("although (.*) has changed", caplog.text) == [named] * bool(named)
