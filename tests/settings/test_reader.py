from math import inf
from pathlib import Path

import numpy as np
import pytest

from madsopt.errors import InputError
from madsopt.settings.declare import Error, Notice
from madsopt.settings.reader import read_settings, settings_from


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_files_as_people_save_them(tmp_path, encoding, end):
    lines = [
        'dimension\t2 # 5 \u00b5m, it\'s "fine"',
        "\t ",
        "X0\u00a0( 1 2 )",
        "CACHE_FILE \u201ccaf\u00e9 #1.txt\u201d",
    ]
    (tmp_path / "p.txt").write_bytes(end.join(lines).encode(encoding))
    settings = read_settings(tmp_path / "p.txt")
    assert settings.problem.starts.tolist() == [[1, 2]]
    assert settings.storage.cache_file == tmp_path / "caf\u00e9 #1.txt"


@pytest.mark.parametrize(
    ("data", "words"),
    [(b"", "no settings"), (b"# later\n", "no settings"), (b"PK\3\4\0\0\0\0" + bytes(range(256)), "binary|keyword")],
)
def test_what_is_no_parameter_file(tmp_path, data, words):
    (tmp_path / "p.txt").write_bytes(data)
    with pytest.raises(InputError, match=words):
        read_settings(tmp_path / "p.txt")


@pytest.mark.parametrize(
    ("line", "budget"), [("1e3", 1000), ("200.0", 200), ("+2", 2), ("INF", None), ("-1", None), ("5|MAX_BB_EVAL 5", 5)]
)
def test_counts(read, line, budget):
    assert read(f"MAX_BB_EVAL {line}").limits.max_bb_eval == budget


@pytest.mark.parametrize(
    ("words", "seconds"),
    {"90": 90, "1e2s": 100, "15min": 900, "1.5 h": 5400, "2 Hours": 7200, "1-02:03:04": 93784, "-1": None}.items(),
)
def test_times(read, words, seconds):
    assert read(f"MAX_TIME {words}").limits.max_time == seconds


@pytest.mark.parametrize("words", ["500ms", "1:30", "0:00:00", "1h 30min", "2 weeks", "h"])
def test_a_time_is_never_guessed(refusal, words):
    assert "expected a time" in refusal(f"MAX_TIME {words}")


def test_known_points_are_not_overwritten_by_the_history(refusal, tmp_path):
    (tmp_path / "history.0.txt").write_text("1 2 3 4")
    assert "HISTORY_FILE would overwrite" in refusal("HISTORY_FILE history.txt|WARM_START history.0.txt")


def test_a_field_within_a_word_gets_a_notice_unless_it_is_a_label(read):
    (notice,) = read(r"DISPLAY_STATS count-of-BBE: BBE & $%.2fOBJ$ \\").notices
    assert "for the value of OBJ" in notice


def test_relative_paths_start_from_the_file_or_from_problem_dir(read, tmp_path):
    (tmp_path / "case").mkdir()
    (tmp_path / "case" / "x0.txt").write_text("1 2 3")
    for text in ("X0 case/x0.txt", r"X0 .\case\x0.txt", "X0 x0.txt|PROBLEM_DIR case/"):
        assert read(text).problem.starts.tolist() == [[1, 2, 3]]


def test_all_mistakes_come_at_once_in_the_order_of_the_lines(refusal):
    text = "MAX_BB_EVL 10|X0 ( 1 2 9 )|UPPER_BOUND * 5|LOWER_BOUND ( 0 0 )|# fine|SEED many|HISTORY_FILE 'h|1 2 3|RHO"
    assert refusal(text, "MAX_EVAL 2.5").splitlines() == [
        "8 mistakes:",
        "  params.txt, line 1: MAX_BB_EVL: unknown keyword; did you mean MAX_BB_EVAL?",
        "  params.txt, line 2: X0: variable 2 is 9, above its UPPER_BOUND 5",
        "  params.txt, line 4: LOWER_BOUND: expected 3 values, one for each variable (DIMENSION 3), found 2",
        "  params.txt, line 6: SEED: expected a whole number, or -1 for a new seed each time, found 'many'",
        "  params.txt, line 7: HISTORY_FILE: the quote that opens ''h' is never closed",
        "  params.txt, line 8: expected a keyword, found '1 2 3'; a keyword and all its values go on one line",
        "  params.txt, line 9: RHO: expected a number at least 0, found nothing",
        "  --set: MAX_EVAL: expected a whole number, at least 1, or INF for no limit, found '2.5'",
    ]


@pytest.mark.parametrize("typo", ["DIMENSON", "dim", "DIMENSIONS"])
def test_a_mistyped_dimension_hides_no_other_mistake(refusal, typo):
    _, first, second = refusal(f"{typo} 2|X0 ( 1 2 3 )", n=None).splitlines()
    assert "did you mean DIMENSION?" in first
    assert "line 2: X0: expected 2 values" in second


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("X0 ( 1 2 )", "params.txt: DIMENSION: it is missing"),
        ("DIMENSION 0|X0 ( 1 2 )", "line 1: DIMENSION: expected a whole number from 1"),
        ("DIMENSION 2|XO ( 1 2 )", "did you mean X0?"),
        (
            "DIMENSION 2|SEED 1|SEED 2",
            "line 3: SEED: given twice, with different values; keep either this or 'SEED 1' on",
        ),
        ("DIMENSION 2|MIN_POLL_SIZE 1|MIN_FRAME_SIZE 2", "'MIN_POLL_SIZE 1' on line 2"),
        ("DIMENSION 2|MIN_MESH_SIZE 0,01", "write decimals with a point"),
        ("DIMENSION 2|UPPER_BOUND 2 5", "no variable 2: with DIMENSION 2, indices go from 0 to 1; a value for each"),
        ("DIMENSION 2|// note", "a comment starts with #"),
        ("DIMENSION 2|CACHE_FILE a\x1b[2Jb", r"'a\x1b[2Jb' holds a control character"),
        ("DIMENSION 2|X0 ( 1 - )|FIXED_VARIABLE 1 x", "line 3: FIXED_VARIABLE: expected a number"),
        ("DIMENSION 2|X0 ( 1 x )|FIXED_VARIABLE 1", "line 2: X0: expected a number"),
    ],
)
def test_one_mistake_gets_one_line(refusal, text, message):
    (line,) = refusal(text, n=None).splitlines()
    assert message in line


def test_unknown_keywords_can_be_let_through(read):
    (notice,) = read("MAX_BB_EVL 3|REJECT_UNKNOWN_PARAMETERS no").notices
    assert "line 1: MAX_BB_EVL: unknown keyword, so the line has no effect; did you mean MAX_BB_EVAL?" in notice


def test_set_replaces_lines_but_an_index_amends_them(read):
    text = "MAX_BB_EVAL wrong|X0 * 1|X0 * 2|LOWER_BOUND * 0|UPPER_BOUND * 9"
    settings = read(text, "max_bb_eval=7", "X0 * 3", "LOWER_BOUND 1 -4", "UPPER_BOUND ( - - 5 )")
    assert settings.limits.max_bb_eval == 7
    assert settings.problem.starts.tolist() == [[3, 3, 3]]
    assert settings.problem.variables.lower.tolist() == [0, -4, 0]
    assert settings.problem.variables.upper.tolist() == [inf, inf, 5]
    assert [line.words for line in settings.given["MAX_BB_EVAL"]] == [("7",)]


def test_an_empty_name_unsets_a_file(read):
    settings = read("CACHE_FILE cache.txt", 'CACHE_FILE ""')
    assert settings.storage.cache_file is None
    assert "CACHE_FILE" not in settings.given


def test_checks_join_the_report_even_when_the_variables_are_wrong(read, refusal):
    def check(settings):
        yield Notice("SEED", "is odd")
        if len(settings.problem.outputs) > 1:
            yield Error("BB_OUTPUT_TYPE", "is too long")
        assert len(settings.problem.variables) == 3

    assert read("SEED 1", checks=[check]).notices[0].endswith("line 1: SEED: is odd")
    assert "line 2: BB_OUTPUT_TYPE: is too long" in refusal("X0 ( 1 )|BB_OUTPUT_TYPE OBJ PB", checks=[check])


def test_values_from_python(tmp_path):
    problem = {
        "variable_names": ["w", "h"],
        "X0": np.array([[0.1 + 0.2, 2], [1, 3]]),
        "LOWER_BOUND": (None, np.int64(0)),
        "UPPER_BOUND": {"h": 5},
        "BB_INPUT_TYPE": ["R", "I"],
        "OUTPUT_NAMES": "f a b",
        "MINIMIZE": "f",
        "CONSTRAINT": ["a >= 1", "b <= 2"],
        "MAX_BB_EVAL": 5,
    }
    options = {
        "MAX_BB_EVAL": 1e3,
        "MAX_EVAL": None,
        "STOP_IF_FEASIBLE": np.True_,
        "CACHE_FILE": tmp_path / "it's #1.txt",
        "DIRECTION_TYPE": ["ORTHO 2N", "SINGLE"],
        "VARIABLE_GROUP": [[0], ["h"]],
        "LH_SEARCH": (3, 0),
    }
    settings = settings_from(problem, options)
    assert settings.problem.starts.tolist() == [[0.1 + 0.2, 2], [1, 3]]
    assert settings.problem.variables.lower.tolist() == [-inf, 0]
    assert settings.problem.variables.upper.tolist() == [inf, 5]
    assert (settings.limits.max_bb_eval, settings.limits.max_eval, settings.limits.stop_if_feasible) == (
        1000,
        None,
        True,
    )
    assert settings.storage.cache_file == tmp_path / "it's #1.txt"
    assert (len(settings.mads.direction_type), settings.mads.variable_group) == (2, ((0,), (1,)))
    assert (settings.searches.lh_search, settings.folder) == ((3, 0), Path.cwd())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_evals": 3}, "^MAX_EVALS: unknown keyword; did you mean MAX_EVAL"),
        ({"SEED": object()}, "^SEED: expected text, a number"),
        ({"SEED": 10**5000}, "^SEED: expected a whole number"),
        ({"MAX_BB_EVAL": True}, "found 'yes'"),
        ({"LOWER_BOUND": [0]}, "expected 2 values"),
        ({"X0": [[[1, 2]], 3]}, "^X0: "),
        (["SEED 1"], "expected a mapping"),
    ],
)
def test_mistakes_from_python(options, message):
    with pytest.raises(InputError, match=message):
        settings_from({"DIMENSION": 2}, options)


def test_a_whole_number_beyond_every_float_keeps_its_sign():
    bounds = {"LOWER_BOUND": [-(10**5000)], "UPPER_BOUND": [10**5000]}
    variables = settings_from({"DIMENSION": 1, "X0": [0], **bounds}).problem.variables
    assert (variables.lower.tolist(), variables.upper.tolist()) == ([-inf], [inf])


def test_a_problem_can_be_given_whole():
    problem = settings_from({"DIMENSION": 2}).problem
    assert settings_from({"MIN_MESH_SIZE": 0.5}, problem=problem).mads.min_mesh_size.tolist() == [0.5, 0.5]
    with pytest.raises(InputError, match="X0: the problem is already given"):
        settings_from({"X0": [1, 2]}, problem=problem)


@pytest.mark.parametrize(
    ("text", "n", "words"),
    [
        ("#" * 5_000_001, 3, "limit of 5 MB"),
        ("SEED 1|" * 20_001, 3, "limit of 20000 lines"),
        ("", "1e9", "from 1 to 5000"),
        ("BB_OUTPUT_TYPE OBJ" + " PB" * 100_000, 3, "from 1 to 100000 entries"),
        ("LOWER_BOUND 0-999999999999 0", 3, "LOWER_BOUND"),
        ("X0 999999999 * 0", 3, "point 0 is not"),
        ("X0 * 0|" * 201, 5000, "1000000 coordinates"),
        ("CAT_GROUP *|" * 5001, 5000, "the limit is 5000 lines"),
        ("- -|" * 500, 3, "100 mistakes, and reading ended there"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_limits(refusal, text, n, words):
    assert words in refusal(text, n=n)
