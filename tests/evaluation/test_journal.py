import errno
import json
import math
import random
import re
import shutil
from contextlib import suppress
from pathlib import Path

import pytest

import madsopt
from madsopt.evaluation.codec import decode, encode
from madsopt.evaluation.entries import Started
from madsopt.evaluation.journal import Journal, is_active
from madsopt.evaluation.saved import load_run

FIXTURE = Path(__file__).with_name("format-1.jsonl")
"""Written by the first release, and never to be edited: every later release must read it."""
ROUNDS = 80
PROBLEM = {"x0": [1, 2], "bounds": [(-5, None), (0, 9)], "integrality": [0, 1], "outputs": "OBJ PB EXTRA_O"}


@pytest.fixture
def journal(tmp_path):
    return Path(shutil.copy(FIXTURE, tmp_path / "run.journal"))


def resume(journal, max_evals):
    points = []

    def function(x):
        points.append(tuple(x))
        return [100, 0, 0]

    return points, madsopt.minimize(function, **PROBLEM, max_evals=max_evals, journal=journal, resume=True)


def test_format_1_is_read(journal):
    run = load_run(journal)
    assert run.problem.variables.names == ("width", "teeth")
    assert run.problem.variables.upper.tolist() == [math.inf, 9]
    assert [step.source for step in run.progress] == ["known"] + ["journal"] * 5
    assert [step.evaluation.failure for step in run.progress] == ["", "", "exit status 3", "", "", ""]
    assert [step.improved for step in run.progress] == [True, True, False, False, False, True]
    assert (run.counts.evaluations, run.counts.failures, run.counts.cheap, run.counts.calls) == (4, 1, 1, 4)
    assert (run.answer.x.tolist(), run.answer.f, run.outcome, run.active) == ([0.5, 3], 0.25, None, False)
    assert [trial.x.tolist() for trial in run.running] == [[0.25, 3]]


def test_format_1_is_resumed(journal):
    known = {tuple(step.evaluation.trial.x) for step in load_run(journal).progress}
    points, result = resume(journal, 8)
    assert (len(points), result.fun) == (4, 0.25)
    assert not known & set(points)
    assert journal.read_bytes().startswith(FIXTURE.read_bytes())
    numbers = [
        line["number"] for line in map(json.loads, journal.read_text().splitlines()) if line.get("event") == "ask"
    ]
    assert numbers == list(range(1, 12))


def test_format_1_is_still_what_is_written():
    problem = None
    for line in FIXTURE.read_bytes().splitlines()[1:]:
        entry = decode(line, problem)
        problem = entry.problem if isinstance(entry, Started) else problem
        assert json.loads(encode(entry), parse_constant=pytest.fail) == json.loads(line)


def test_every_event_and_field_is_documented(repository):
    page = (repository / "docs" / "journal.md").read_text(encoding="utf-8")
    words = {a or b for a, b in re.findall(r'"event":"(\w+)"|"(\w+)":', FIXTURE.read_text())}
    assert {word for word in words if f"`{word}`" not in page} == set()


def test_later_events_and_fields_are_passed_over_and_a_later_version_is_refused(journal, caplog):
    text = FIXTURE.read_text()
    journal.write_text(text.replace('"number"', '"new":1,"number"') + '{"event":"new"}\n')
    assert (load_run(journal).counts.points, caplog.text) == (4, "")
    journal.write_text(text.replace('"version": 1', '"version": 2'))
    with pytest.raises(madsopt.InputError, match="later release"):
        load_run(journal)


def test_a_damaged_line_costs_that_line_alone(journal, caplog):
    journal.write_text(FIXTURE.read_text().replace('"failure":"exit status 3"', "\0\0\0"))
    assert load_run(journal).counts.points == 3
    assert "1 damaged line(s), the first being line 11" in caplog.text
    assert resume(journal, 6)[1].fun == 0.25


def test_a_whole_last_line_without_its_end_is_kept(journal):
    journal.write_bytes(FIXTURE.read_bytes().rpartition(b'\n{"event":"best"')[0])
    assert resume(journal, 4)[0] == []
    assert load_run(journal).answer.f == 0.25


def test_another_kind_of_file_is_refused_and_untouched(journal):
    journal.write_text("my notes")
    with pytest.raises(madsopt.InputError, match="not a madsopt journal"):
        resume(journal, 3)
    assert journal.read_text() == "my notes"


def test_a_second_writer_is_refused(journal, monkeypatch):
    monkeypatch.setattr("madsopt.evaluation.journal._LOCK_SECONDS", 0)
    with Journal.open(journal):
        assert load_run(journal).active
        with pytest.raises(madsopt.InputError, match="another run is using"):
            resume(journal, 9)
    assert not is_active(journal)
    assert journal.read_bytes() == FIXTURE.read_bytes()


def mutated(text, rng):
    tokens = re.findall(r'"[^"\n]*"|[-\w.]+|.|\n', text)
    odd = [
        "null",
        "-1",
        "1e999",
        "1e308",
        "NaN",
        '"nan"',
        '"inf"',
        "[]",
        "{}",
        '""',
        "true",
        "9" * 30,
        "0",
        "0.5",
        "\n",
    ]
    values = [i for i in range(1, len(tokens)) if tokens[i - 1] in ":[,"]
    for _ in range(rng.randint(1, 3)):
        tokens[rng.choice(values)] = rng.choice(odd if rng.random() < 0.7 else tokens)
    lines = "".join(tokens).splitlines(keepends=True)
    lines.insert(rng.randrange(1, len(lines)), rng.choice(lines) if rng.random() < 0.5 else lines.pop())
    return "".join(lines)


def test_a_mangled_journal_is_read_or_refused(journal):
    rng, read = random.Random(0), 0
    for _ in range(ROUNDS):
        journal.write_text(mutated(FIXTURE.read_text(), rng))
        with suppress(madsopt.InputError):
            load_run(journal)
            points, _ = resume(journal, 6)
            assert len(set(points)) == len(points)
            read += 1
    assert read > ROUNDS / 4


@pytest.mark.parametrize("error", [NotImplementedError(), OSError(errno.ENOLCK, "No locks available")])
def test_a_file_system_without_locks_gets_a_warning_and_a_journal(tmp_path, monkeypatch, caplog, error):
    def refuse(_):
        raise error

    monkeypatch.setattr("filelock.FileLock._acquire", refuse)
    madsopt.minimize(sum, [0], max_evals=2, journal=tmp_path / "run.journal")
    assert "cannot be locked" in caplog.text
    assert load_run(tmp_path / "run.journal").counts.points == 2
