"""Several commands as one evaluation, and files as standard input and output."""

import math
import os
import shutil
import signal
import subprocess
import sys

import pytest

from madsopt import InputError
from madsopt.api.run import first_trials, probe
from madsopt.evaluation.changes import fingerprint
from madsopt.evaluation.simulator import process
from madsopt.evaluation.simulator.launch import from_folder, steps_of, typed, with_input
from madsopt.evaluation.simulator.records import Record, family_of
from madsopt.settings.reader import read_settings, settings_from

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")

SCRIPTS = {
    "mesh.sh": 'read x < "$1"; echo 1200; echo $((x * 2)) > mesh',
    "solve.sh": "read x < mesh; echo $((x + 1)) > field",
    "post.sh": 'cat "${1:-field}"',
    "crash.sh": "echo singular matrix; exit 201",
    "note.sh": 'echo $$ >> "${0%/*}/$1"',
    "wait.sh": 'echo $$ >> "${0%/*}/waiting"; until [ -e "${0%/*}/go" ]; do sleep 0.02; done',
}
ONE = "VARIABLE_NAMES w\nX0 ( 3 )\nBB_INPUT_TYPE ( I )\nMAX_BB_EVAL 1"


@pytest.fixture
def job(study):
    """Writes a parameter file with these lines of BB_EXE. Meshing, solving and post-processing give 2 w + 1."""
    for name, text in SCRIPTS.items():
        (study.folder / name).write_text(text)
    (study.folder / "deck.template").write_text("{{w}}\n")

    def write(*commands, more=""):
        study.params.write_text("\n".join([ONE, more, *(f"BB_EXE {each}" for each in commands)]))
        return study

    yield write
    (study.folder / "go").touch()


def first(run):
    return run.progress[0].evaluation


@pytest.mark.parametrize(
    "commands",
    [
        ["sh mesh.sh", "sh solve.sh", "sh post.sh"],
        ['"sh mesh.sh && sh solve.sh"', "sh post.sh"],
        ['"sh mesh.sh" && "sh solve.sh" && sh post.sh'],
        ["sh mesh.sh >/dev/null", "sh < solve.sh", "cat < field > copy", "cat copy"],
        ["true", "sh mesh.sh {{input}}", "sh solve.sh", "cat field $| cat"],
        ["cat < {{input}} > point", "sh mesh.sh point", "sh solve.sh $2>&1 > log", "cat field"],
    ],
)
def test_commands_pass_files_on_and_the_last_gives_the_result(job, run_here, commands):
    before = set(os.listdir(job(*commands).folder))
    found = first(run_here())
    assert (found.values.tolist(), found.details) == ([7], "")
    assert {name for name in os.listdir() if not name.startswith("params.txt")} <= before


def test_a_file_left_beside_the_parameter_file_is_neither_shared_nor_changed(job, run_here):
    study = job("sh mesh.sh", "cp mesh kept", "sh solve.sh", "cat field constant > both", "paste -s both")
    for name in ("mesh", "kept", "field", "both", "constant"):
        (study.folder / name).write_text("-99\n")
    run = run_here("BB_OUTPUT_TYPE OBJ PB", "NB_THREADS_PARALLEL_EVAL 3", "MAX_BB_EVAL 6")
    found = [step.evaluation for step in run.progress]
    assert [each.values.tolist() for each in found] == [[2 * each.trial.x[0] + 1, -99] for each in found]
    assert [study.rows(name) for name in ("mesh", "kept", "field", "both")] == [[["-99"]]] * 4


def test_a_deck_on_standard_input_is_the_filled_copy(job, run_here):
    study = job('"cat < deck"', more="BB_TEMPLATE deck.template")
    (study.folder / "deck").write_text("99")
    assert run_here().answer.f == 3


def test_labels_are_sought_in_the_output_of_every_command(job, run_here):
    picks = "OUTPUT_NAMES a b\nMINIMIZE a\nREAD_OUTPUT a AFTER a\nREAD_OUTPUT b AFTER b\nBB_TEMPLATE deck.template"
    job("printf a=1", "echo b=2", "rm deck", more=picks)
    assert run_here().answer.values.tolist() == [1, 2]


def test_a_repeated_line_counts_once_and_set_replaces_all_lines(job, run_here):
    study = job("sh note.sh calls", '"sh note.sh calls"', "echo 5")
    assert (run_here().answer.f, len(study.rows("calls"))) == (5, 1)
    assert (run_here("BB_EXE cat").answer.f, len(study.rows("calls"))) == (3, 1)


def test_a_list_from_python_is_still_the_words_of_one_command():
    cheap = settings_from({"DIMENSION": 1, "X0": [0], "SURROGATE_EXE": ["cat", "-s"]}).simulator.surrogate_exe
    assert list(map(str, cheap.steps)) == ["cat -s"]


def test_a_sign_in_quotes_is_an_argument(job, run_here):
    job("true", "\"expr 5 '>' 2\"")
    assert run_here().answer.f == 1


def test_a_failure_names_its_command_ends_the_job_and_can_be_replayed(job, run_here, caplog):
    study = job("sh mesh.sh $|| true", "sh crash.sh < mesh > log", "sh note.sh calls")
    found = first(run_here())
    assert (found.failure, "singular matrix" in found.details) == ("command 2 of 3, sh crash.sh: exit status 201", True)
    again = subprocess.run(caplog.messages[-1].partition("replay it: ")[2], shell=True, capture_output=True)
    assert (again.returncode, study.rows("params.txt.failure/log")) == (201, [["singular", "matrix"]])
    assert not (study.folder / "calls").exists()


def test_a_file_that_an_earlier_command_did_not_write_fails_the_point(job, run_here):
    job("true", "cat < field")
    assert first(run_here()).failure == "command 2 of 2, cat: cannot open field (No such file or directory)"


def test_an_earlier_command_may_build_the_program(job, run_here):
    study = job("cp source solver", "chmod +x solver", "./solver", more="BB_TEMPLATE deck.template")
    (study.folder / "source").write_text("cat deck")
    assert run_here().answer.f == 3
    job("true", "./solver")
    run = run_here("MAX_BB_EVAL 9")
    assert (run.progress, run.outcome.stop.keyword) == ((), "ERROR")
    assert "BB_EXE (command 2 of 2, ./solver) ended with exit status 127" in run.outcome.stop.sentence


@pytest.mark.parametrize(
    ("commands", "cause"),
    [
        (["true", "no_such_solver", "true"], "line 7: BB_EXE: command 2 of 3, no_such_solver: there is no program"),
        (["true && sh gone.sh"], r"no file 'gone.sh' for sh to run; if an earlier command makes it, put \./"),
        (["cat < gone"], "no file 'gone' for standard input"),
        (["cat <"], "the name of a file after <"),
        (["cat < a < b"], "only one <"),
        (["cat < a > a"], "emptied before it is read"),
        (["cat > ../elsewhere"], "own folder"),
        (["cat > out"], "no standard output to read"),
        (["true &&"], "on each side of &&"),
        (["cd sub && cat"], r"no effect on the next command; write \$&&"),
        (["cat | cat"], r"write \$\|"),
        (["cat {{input}}\nBB_TEMPLATE deck.template"], "no input file with BB_TEMPLATE"),
    ],
)
def test_what_cannot_work_is_refused_before_the_run(job, run_here, commands, cause):
    job(*commands)
    with pytest.raises(InputError, match=cause):
        run_here()


def test_the_time_limit_covers_all_commands_together():
    steps = [process.Step(["sleep", "0.2"], name=f"step {i}") for i in range(50)]
    ended = process.run(process.Launch(steps, 100, timeout=0.3))
    assert (ended.status, ended.command in ("step 0", "step 1")) == (None, True)


def test_a_time_out_names_its_command_and_ends_what_an_earlier_one_left(job, run_here, is_alive):
    study = job("sh serve.sh", "sleep 600", "true")
    (study.folder / "serve.sh").write_text('sleep 600 >/dev/null 2>&1 & echo $! > "${0%/*}/server"')
    for seconds in (0.3, 5, 30):  # On a loaded machine the limit may pass within the first command.
        if "command 2" in (failure := first(run_here(f"BB_TIMEOUT {seconds}")).failure):
            break
    assert failure == f"command 2 of 3, sleep 600: timed out after {seconds} s (BB_TIMEOUT)"
    assert not is_alive(study.rows("server")[0][0])


@pytest.mark.parametrize(("ended", "meshed"), [("run", 1), ("supervisor too", 2), ("signal", 2)])
def test_a_job_that_is_interrupted_is_finished_or_run_again(job, run_here, noted, wait_until, is_alive, ended, meshed):
    study = job("sh mesh.sh", "sh note.sh meshed", "sh wait.sh", "sh solve.sh", "sh note.sh solved", "sh post.sh")
    record = Record(str(study.folder / "params.txt.journal.running/1"))
    with study.start("run", study.params) as run:
        wait_until(lambda: noted("waiting") and "wait.sh" in record.read().get("command", ""))
        fields = record.read()
        run.send_signal(signal.SIGTERM if ended == "signal" else signal.SIGKILL)
        run.communicate(timeout=120)
    assert (family_of(fields).pid, len(family_of(fields).earlier)) == (int(noted("waiting")[0][0]), 2)
    if ended == "supervisor too":
        os.kill(fields["parent"], signal.SIGKILL)
        wait_until(lambda: not is_alive(fields["parent"]))
    (study.folder / "go").touch()
    assert (run_here(resume=True).answer.f, len(noted("meshed")), len(noted("solved"))) == (7, meshed, 1)


def test_check_gives_the_whole_job_and_the_command_that_failed(job):
    study = job("sh mesh.sh", "sh crash.sh < data/steel", more="EVAL_DIR_COPY data\nTMP_DIR scratch")
    (study.folder / "data").mkdir()
    (study.folder / "data" / "steel").touch()
    settings = read_settings(study.params)
    tried = probe(settings, *first_trials(settings))
    assert tried.call.evaluations[0].failure == "command 2 of 2, sh crash.sh: exit status 201"
    assert tried.recipe.endswith("crash.sh < data/steel")
    assert subprocess.run(tried.recipe, shell=True, capture_output=True).returncode == 201


def test_the_fingerprint_has_every_command_and_script_but_no_file_that_is_written(job):
    study = job("sh mesh.sh > log", "sh < solve.sh", "cat log")
    (study.folder / "log").touch()
    found = fingerprint(read_settings(study.params))
    assert found["commands"] == {"BB_EXE": "sh mesh.sh > log && sh < solve.sh && cat log"}
    assert sorted(found["scripts"]) == ["mesh.sh", "solve.sh"]
    job("sh post.sh", '"sh post.sh"')
    assert fingerprint(read_settings(study.params))["commands"] == {"BB_EXE": '"sh post.sh"'}


def test_on_windows_a_built_program_is_found_in_the_folder_of_the_job(job, monkeypatch):
    for module in ("settings.command", "evaluation.simulator.launch"):
        monkeypatch.setattr(f"madsopt.{module}.WINDOWS", True)
    study = job("build.bat > NUL", "./solver.exe < mesh")
    (study.folder / "build.bat").touch()
    simulator = read_settings(study.params).simulator
    steps = [with_input(step, "in&put") for step in steps_of(simulator.bb_exe, simulator)]
    assert typed(steps) == f'( "{study.folder}/build.bat" "in&put" ) > "{os.devnull}" && "./solver.exe" < "mesh"'
    assert from_folder(steps[1].command, study.folder / "1") == [f"{study.folder}/1/solver.exe"]


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_ngspice_reads_its_deck_from_standard_input(job, run_here):
    study = job('"ngspice -b < rc.cir"', more="BB_TEMPLATE rc.cir\nOUTPUT_NAMES v\nREAD_OUTPUT v COLUMN v(2)")
    (study.folder / "rc.cir").write_text("rc\nv1 1 0 1\nr1 1 2 {{w}}\nc1 2 0 1\n.tran 0.01 1 uic\n.print tran v(2)\n")
    assert run_here().answer.f == pytest.approx(1 - math.exp(-1 / 3), rel=1e-4)
