from math import inf

import pytest
from numpy.testing import assert_array_equal

NAMES = "VARIABLE_NAMES w h turns|"


@pytest.mark.parametrize(
    ("lines", "lower"),
    [
        ("( 0 - 5 )", [0, -inf, 5]),
        ("(0 - 5)", [0, -inf, 5]),
        ("[-  3  0.0]", [-inf, 3, 0]),
        ("( 0, 1, 2 )", [0, 1, 2]),
        ("[0,1,2]", [0, 1, 2]),
        ("[0; 1; 2];", [0, 1, 2]),
        ("0 1 2", [0, 1, 2]),
        ("-1, -2, -3", [-1, -2, -3]),
        ("= ( -.5 +0. 1d1 )", [-0.5, 0, 10]),
        ("( -inf NaN \N{MINUS SIGN}2 )", [-inf, -inf, -2]),
        ("* -1.7976931348623157e308", [-inf] * 3),
        ("* -1e20", [-1e20] * 3),
        ("[0, None, 5]", [0, -inf, 5]),
        ("* 0|LOWER_BOUND 0-2 1", [1, 1, 1]),
        ("* 4", [4, 4, 4]),
        ("*4", [4, 4, 4]),
        ("* -", [-inf] * 3),
        ("-2.5", [-2.5] * 3),
        ("1 7", [-inf, 7, -inf]),
        ("0-1 7#seven", [7, 7, -inf]),
        ("turns 2", [-inf, -inf, 2]),
        ("0-1 0|lower_bound 2 -1", [0, 0, -1]),
        ("* 0|LOWER_BOUND h 3", [0, 3, 0]),
        ("* 0|LOWER_BOUND 1-2 -", [0, -inf, -inf]),
        ("* 0|LOWER_BOUND ( 0 0 0 )", [0, 0, 0]),
    ],
)
def test_spellings_of_a_vector(read, lines, lower):
    assert read(f"{NAMES}LOWER_BOUND {lines}").problem.variables.lower.tolist() == lower


@pytest.mark.parametrize("text", ["0\n-\n5\n", "0 - 5", "( 0, -, 5 )", "# least\r\n0\t-inf\t5 # mm", "0;-;5"])
def test_a_vector_from_a_file(read, tmp_path, text):
    (tmp_path / "lb.txt").write_text(text, encoding="utf-16")
    assert read("LOWER_BOUND lb.txt").problem.variables.lower.tolist() == [0, -inf, 5]


@pytest.mark.parametrize(
    ("lines", "steps"),
    [
        ("BB_INPUT_TYPE ( R I B )", [0, 1, 1]),
        ("bb_input_type ( Real Int Bin )", [0, 1, 1]),
        ("BB_INPUT_TYPE r i r", [0, 1, 0]),
        ("BB_INPUT_TYPE *I", [1, 1, 1]),
        ("BB_INPUT_TYPE 0-1 I|BB_INPUT_TYPE 2 B", [1, 1, 1]),
        ("BB_INPUT_TYPE * I|BB_INPUT_TYPE 1 R", [1, 0, 1]),
        ("GRANULARITY 1", [1, 1, 1]),
        ("GRANULARITY ( 0.1 - 2 )", [0.1, 0, 2]),
        ("GRANULARITY ( 0.1 0.1 5 )|BB_INPUT_TYPE ( R I I )", [0.1, 1, 5]),
    ],
)
def test_types_and_steps(read, lines, steps):
    assert read(lines).problem.variables.granularity.tolist() == steps


def test_bounds_move_inwards_onto_the_grid(read):
    variables = read("BB_INPUT_TYPE (I R B)|GRANULARITY 1 .25|LOWER_BOUND * 0.4|UPPER_BOUND * 3.6").problem.variables
    assert (variables.lower.tolist(), variables.upper.tolist()) == ([1, 0.5, 0], [3, 3.5, 1])


def test_categorical_and_periodic_variables(read):
    text = "LOWER_BOUND * 0|UPPER_BOUND * 4|BB_INPUT_TYPE 0 Cat|CAT_GROUP 1|PERIODIC_VARIABLE 2-3|PERIODIC_VARIABLE 4"
    variables = read(text, n=5).problem.variables
    assert variables.categorical.tolist() == [True, True, False, False, False]
    assert variables.periodic.tolist() == [False, False, True, True, True]


@pytest.mark.parametrize(
    ("lines", "starts"),
    [
        ("", []),
        ("X0(1 2 3)", [[1, 2, 3]]),
        ("X0 1 2 3", [[1, 2, 3]]),
        ("X0 0 0 0", [[0, 0, 0]]),
        ("X0 1 -2 3.5", [[1, -2, 3.5]]),
        ("X0 2", [[2, 2, 2]]),
        ("X0 ( 1 2 3 )|X0 * 0", [[1, 2, 3], [0, 0, 0]]),
        ("X0 1 ( 4 5 6 )|X0 0 * 1", [[1, 1, 1], [4, 5, 6]]),
        ("X0 * 0|X0 1 * 1|X0 * 2", [[0, 0, 0], [1, 1, 1], [2, 2, 2]]),
        ("X0 0 0 5|X0 0 1-2 7", [[5, 7, 7]]),
        ("X0 0 5|X0 1-2 7", [[5, 7, 7]]),
        ("X0 * 0|X0 2 9|X0 * 1|X0 1 2 8", [[0, 0, 9], [1, 1, 8]]),
        (NAMES + "X0 w 1|X0 h 2|X0 turns 3", [[1, 2, 3]]),
        ("X0 ( 1 - - )|FIXED_VARIABLE 1 4|LOWER_BOUND 2 5|UPPER_BOUND 2 5", [[1, 4, 5]]),
        ("X0 ( 0.30000000000000004 4095.1 3e-20 )|GRANULARITY 0-1 0.1", [[0.3, 4095.1, 3e-20]]),
    ],
)
def test_spellings_of_starting_points(read, lines, starts):
    assert read(lines).problem.starts.tolist() == starts


@pytest.mark.parametrize(
    ("n", "words", "start"), [(1, "5", [5]), (1, "0 5", [5]), (2, "0 5", [0, 5]), (2, "7 5", [7, 5])]
)
def test_a_bare_start_in_few_variables(read, n, words, start):
    assert read(f"X0 {words}", n=n).problem.starts.tolist() == [start]


@pytest.mark.parametrize(
    "text",
    [
        "1 2 3\n4 5 6",
        "1\n2\n3\n4\n5\n6\n",
        "1 2 3 4 5 6\n\n",
        "w,h,turns\r\n1,2,3\r\n4,5,6\r\n",
        "# w h turns f\n1 2 3 0.5\n4 5 6 0.25\n",
    ],
)
def test_starting_points_from_a_file(read, tmp_path, text):
    (tmp_path / "my start").write_text(text, encoding="utf-8-sig")
    assert read(NAMES + "X0 'my start'|X0 * 0").problem.starts.tolist() == [[1, 2, 3], [4, 5, 6], [0, 0, 0]]


@pytest.mark.parametrize("text", ["1,2.5,3\n", "run;Turns;h;w\nA;3;2,5;1\n", "a,b,c\n1,2.5,3", "x\n1\n2.5\n3"])
def test_starting_points_from_a_spreadsheet(read, tmp_path, text):
    (tmp_path / "x0.csv").write_text(text)
    assert read(NAMES + "X0 x0.csv").problem.starts.tolist() == [[1, 2.5, 3]]


@pytest.mark.parametrize(("text", "words"), [("w,h,n\n1,2,3", "no column 'turns'"), ("1,2,3,4,5,6", "found 6")])
def test_a_spreadsheet_with_other_columns(refusal, tmp_path, text, words):
    (tmp_path / "x0.csv").write_text(text)
    assert words in refusal(NAMES + "X0 x0.csv")


def test_a_history_file_with_failures_gives_its_points_and_a_notice(read, tmp_path):
    (tmp_path / "h.txt").write_text("1 2 3 0.5 -1\n4 5 6 crashed\n7 8 9\n")
    settings = read("X0 h.txt|BB_OUTPUT_TYPE OBJ PB")
    assert settings.problem.starts.tolist() == [[1, 2, 3], [4, 5, 6], [7, 8, 9]]
    assert "taken as outputs" in settings.notices[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1 2 3 4 5", "holds 5"),
        ("", "holds 0"),
        ("1 2 x", "x0.txt, line 1, column 3: expected a number"),
        ("1 2 3 4 5\n6 7 8 9 10\n1 2 3 4 5", "expected 3 numbers on each line"),
        ("1,5\n2,5\n3,5", "may be two numbers, or one with a decimal comma"),
        ("1 (2) 3", "found '(2)'"),
        ("CACHE_HITS 0\n", "CACHE_FILE"),
    ],
)
def test_a_bad_file_of_starting_points(refusal, tmp_path, text, words):
    (tmp_path / "x0.txt").write_text(text)
    assert words in refusal("X0 x0.txt")


@pytest.mark.parametrize(
    ("lines", "fixed"),
    [
        ("1", {1: 2}),
        ("0-1", {0: 1, 1: 2}),
        ("w turns", {0: 1, 2: 3}),
        ("( - - 3 )", {2: 3}),
        ("0|FIXED_VARIABLE 2 3", {0: 1, 2: 3}),
    ],
)
def test_fixed_variables(read, lines, fixed):
    settings = read(f"{NAMES}X0 ( 1 2 3 )|FIXED_VARIABLE {lines}")
    variables = settings.problem.variables
    assert {i: variables.lower[i] for i in range(3) if not variables.free[i]} == fixed
    assert not settings.notices


def test_sizes_relative_to_the_range(read):
    sizes = read("LOWER_BOUND ( 0 -5 - )|UPPER_BOUND * 5|INITIAL_POLL_SIZE ( r0.1 R0.5 2 )|MIN_MESH_SIZE 1e-6").mads
    assert_array_equal(sizes.initial_frame_size, [0.5, 5, 2])
    assert_array_equal(sizes.min_mesh_size, [1e-6] * 3)


@pytest.mark.parametrize(
    ("lines", "n", "words"),
    [
        ("X0 * 0|FIXED_VARIABLE 1 5", 3, "variable 1 is 5, whatever X0 says"),
        ("BB_INPUT_TYPE 0 B|LOWER_BOUND * 1", 3, "variable 0 is binary"),
        ("LOWER_BOUND 0 0", 2, "for both, write ( 0 0 )"),
    ],
)
def test_a_doubtful_reading_gets_a_notice(read, lines, n, words):
    (notice,) = read(lines, n=n).notices
    assert words in notice


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("LOWER_BOUND ( 0 0 )", "1: LOWER_BOUND: expected 3 values, one for each variable (DIMENSION 3), found 2"),
        ("LOWER_BOUND -1 0", "1: LOWER_BOUND: expected 3 values"),
        ("LOWER_BOUND ( 0 0 0", "1: LOWER_BOUND: expected one list that ends with ')'"),
        ("LOWER_BOUND ( 0 1.2.3 0 )", "1: LOWER_BOUND: expected a number or - for variable 1, found '1.2.3'"),
        ("LOWER_BOUND 3 7", "1: LOWER_BOUND: there is no variable 3"),
        ("LOWER_BOUND 2-1 7", "1: LOWER_BOUND: the range 2-1 runs backwards"),
        ("LOWER_BOUND 0-1", "1: LOWER_BOUND: expected a value after '0-1'"),
        ("LOWER_BOUND lb.txt", "1: LOWER_BOUND: cannot read"),
        ("LOWER_BOUND * inf", "1: LOWER_BOUND: variable 0 cannot be inf"),
        (NAMES + "LOWER_BOUND turn 1", "found 'turn'; did you mean turns?"),
        ("LOWER_BOUND * 0|LOWER_BOUND * 1", "2: LOWER_BOUND: given twice"),
        ("LOWER_BOUND * 2|UPPER_BOUND * 1|X0 * 1", "1: LOWER_BOUND: variable 0 is 2, above UPPER_BOUND 1 (and 2 more"),
        ("LOWER_BOUND * 0.2|UPPER_BOUND * 0.8|BB_INPUT_TYPE 1 I", "1: LOWER_BOUND: variable 1 must be a whole number"),
        ("GRANULARITY * -1", "1: GRANULARITY: expected a number from 0"),
        ("GRANULARITY * 2.5|BB_INPUT_TYPE 0 I", "1: GRANULARITY: variable 0 is an integer"),
        ("BB_INPUT_TYPE ( R X R )", "1: BB_INPUT_TYPE: expected R, I, B or C for variable 1"),
        ("BB_INPUT_TYPE 1 C", "1: BB_INPUT_TYPE: variable 1 is categorical, so it needs both bounds"),
        ("PERIODIC_VARIABLE 1|LOWER_BOUND * 0", "1: PERIODIC_VARIABLE: variable 1 needs both"),
        ("INITIAL_FRAME_SIZE r0.1", "1: INITIAL_FRAME_SIZE: a size that starts with r"),
        ("X0 ( 1 - 3 )", "1: X0: variable 1 has no value"),
        ("X0 ( 1 inf 3 )", "1: X0: variable 1 is inf"),
        ("X0 start", "1: X0: cannot read"),
        ("X0 2 * 0|X0 * 1", "X0: point 2 is given but point 1 is not"),
        ("X0 * 1|X0 ( 1 9 1 )|X0 * 2|UPPER_BOUND * 5", "2: X0: in point 1, variable 1 is 9, above its UPPER_BOUND 5"),
        ("X0 ( 1 2.4 3 )|BB_INPUT_TYPE * I", "1: X0: variable 1 is 2.4 but must be a whole number: 2, say"),
        ("X0 * 0.26|GRANULARITY 0 0.1", "must be a multiple of its GRANULARITY 0.1: 0.3, say"),
        ("X0 * 1e17|BB_INPUT_TYPE 0 I", "too large to compute with"),
        ("FIXED_VARIABLE 1", "1: FIXED_VARIABLE: variable 1 has no value here or in X0"),
        ("FIXED_VARIABLE 7", "1: FIXED_VARIABLE: there is no variable 7"),
        ("FIXED_VARIABLE 1 9|UPPER_BOUND * 5", "1: FIXED_VARIABLE: variable 1 is 9, above"),
        ("FIXED_VARIABLE * 1", "1: FIXED_VARIABLE: every variable is fixed"),
        ("VARIABLE_NAMES a b", "1: VARIABLE_NAMES: expected 3 names"),
        ("VARIABLE_NAMES a b a", "'a' is given twice"),
        ("VARIABLE_NAMES a b =SUM", "found '=SUM'"),
    ],
)
def test_one_mistake_gets_one_line(refusal, lines, message):
    (line,) = refusal(lines).splitlines()
    assert message in line
