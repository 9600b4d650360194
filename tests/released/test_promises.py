"""What an earlier release offered still works, and what it stored still opens.

Each folder here is named after a release's commit. It has that release's examples with the journals and cache files
that it wrote, and release.json: its public names, flags and keywords, and what it printed for each run.
"""

import csv
import inspect
import io
import json
import os
import shutil
import sys
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

import madsopt
from madsopt.cli import main

RELEASES = {file.parent: json.loads(file.read_text()) for file in Path(__file__).parent.glob("*/release.json")}
each_release = pytest.mark.parametrize("release", sorted(RELEASES), ids=lambda folder: folder.name)
each_run = pytest.mark.parametrize(
    ("release", "name"),
    [
        pytest.param(folder, name, id=f"{folder.name}-{name}")
        for folder in RELEASES
        for name in RELEASES[folder]["runs"]
    ],
)
ESTIMATED = {"inventory.txt", "newsvendor.txt", "uncertainty.txt"}
"""Their answers are statistics, which a later release may correct."""


@pytest.fixture
def examples(release, study, monkeypatch):
    shutil.copytree(release, study.folder, dirs_exist_ok=True)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.chdir(study.folder / "param_files")
    return study.folder / "param_files"


def events(journal, kind):
    return [event for event in map(json.loads, journal.read_text().splitlines()) if event.get("event") == kind]


def trials(journal):
    return [(*event["x"], event.get("repeat"), event.get("cheap")) for event in events(journal, "result")]


def printed(*words):
    result = CliRunner().invoke(main, words)
    assert result.exit_code == 0, result.output
    return result.stdout


@each_release
def test_names_arguments_and_flags_remain(release):
    offered = set(madsopt.__all__)
    for name in filter(lambda name: name != "InputError", madsopt.__all__):
        for place, argument in enumerate(inspect.signature(getattr(madsopt, name)).parameters.values()):
            offered.add(f"{name}(*:{argument.name})")
            if argument.kind is argument.POSITIONAL_OR_KEYWORD:
                offered.add(f"{name}({place}:{argument.name})")
    context = click.Context(main)
    for command in main.list_commands(context):
        offered |= {f"{command} {flag}" for each in main.get_command(context, command).params for flag in each.opts}
    assert set(RELEASES[release]["surface"]) - offered == set()


@each_release
@pytest.mark.filterwarnings("ignore")
def test_keywords_remain(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def is_unknown(keyword):
        try:
            madsopt.Optimizer([1.0], options={keyword: "?"})
        except madsopt.InputError as error:
            return "unknown keyword" in str(error)
        return False

    assert [*filter(is_unknown, [*RELEASES[release]["keywords"], "NO_SUCH_KEYWORD"])] == ["NO_SUCH_KEYWORD"]


@each_run
def test_a_journal_is_exported_whole_and_has_a_report(examples, release, name):
    then, table = RELEASES[release]["runs"][name], csv.DictReader(io.StringIO(printed("export", name)))
    assert set(then["columns"]) <= set(table.fieldnames)
    journal = examples / f"{name}.journal"
    variables = [variable["name"] for variable in events(journal, "start")[0]["variables"]]
    points = [[float(row[variable]) for variable in variables] for row in table]
    assert len(points) == then["rows"] - 1
    assert sorted(points) == sorted(event["x"] for event in events(journal, "result"))
    printed("report", name, "--output", "report.html")
    assert "<h2>Convergence</h2>" in (examples / "report.html").read_text(encoding="utf-8")


@each_run
def test_a_finished_run_keeps_its_answer_and_can_go_on(examples, study, release, name):
    if "ngspice" in (examples / name).read_text() and not shutil.which("ngspice"):
        pytest.skip("needs ngspice")
    then, journal = RELEASES[release]["runs"][name], examples / f"{name}.journal"
    before, budget = trials(journal), events(journal, "start")[0]["budget"]

    def resume(budget):
        words = ("run", examples / name, "--resume", "--json", "--set", f"MAX_BB_EVAL {budget}")
        done = study.madsopt(*words, status=None)
        assert done.returncode in (0, 3), done.stderr
        return json.loads(done.stdout)

    now = resume(budget)
    assert set(then["fields"]) <= set(now)
    assert trials(journal) == before
    if name not in ESTIMATED:
        assert now["f"] == pytest.approx(then["f"], rel=1e-12)
    resume(budget + 5)
    after = trials(journal)
    assert after[: len(before)] == before
    assert set(before).isdisjoint(after[len(before) :])


@each_release
def test_a_cache_file_opens_whole(examples, study):
    lines = set((examples / "spring.cache").read_text().splitlines()[2:])
    least = min(float(line.split()[7]) for line in lines if "BB_EVAL_OK" in line)
    (examples / "spring.txt.journal").unlink()
    words = ("run", examples / "spring.txt", "--json", "--set", "CACHE_FILE spring.cache", "--set", "MAX_BB_EVAL 1")
    assert json.loads(study.madsopt(*words).stdout)["f"] <= least
    assert lines < set((examples / "spring.cache").read_text().splitlines())
