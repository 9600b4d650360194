"""Whole files, in the styles of NOMAD's users, judged by what the simulator receives."""

import numpy as np
import pytest

SIMULATOR = """
    with open("calls", "a") as calls:
        calls.write(open(sys.argv[1]).read())
    print(sum((v - 3) ** 2 for v in x), x[0] - 100)
"""
NOMAD_3 = r"""
    dimension 4
    bb_output_type obj peb
    bb_input_type 0-1 Int
    BB_INPUT_TYPE 2 Bin
    x0 * 1
    x0 3 2.5
    lower_bound 0-1 -4
    lower_bound 3   0.5
    upper_bound * 8
    INITIAL_MESH_SIZE r0.1
    MIN_POLL_SIZE 1E-8
    DIRECTION_TYPE LT 2N
    DIRECTION_TYPE GPS N+1 STATIC
    SEC_POLL_DIR_TYPE ORTHO 1
    VARIABLE_GROUP 0-1
    VARIABLE_GROUP 2 3
    DISABLE MODELS
    MODEL_EVAL_SORT QUADRATIC
    OPPORTUNISTIC_EVAL no
    VNS_SEARCH 0.75
    MAX_TIME -1
    SEED NONE
    F_TARGET -1e9
    DISPLAY_DEGREE FULL_DISPLAY
    STATS_FILE table.tex $BBE$ & ( %5.2fSOL ) & OBJ \\
"""
FROM_A_SCRIPT = """
    DIMENSION=4
    BB_OUTPUT_TYPE OBJ EB
    BB_INPUT_TYPE [I, I, B, R]
    X0 [1. 1. 1. 2.5]
    LOWER_BOUND [-4.0, -4.0, None, 5.000000000000000000e-01]
    UPPER_BOUND [8, 8, inf, 8]
    GRANULARITY ( 0 0 0 0 )
    FIXED_VARIABLE ( - - - - )
    MAX_EVAL 18446744073709551615
    EVAL_OPPORTUNISTIC False
    USE_IBEX false
    CACHE_FILE ""
    EPSILON 1e-13
"""


@pytest.mark.parametrize("text", [NOMAD_3, FROM_A_SCRIPT], ids=["NOMAD 3", "written by a script"])
def test_the_simulator_gets_the_points_that_the_file_allows(study, text):
    study.write(text + "MAX_BB_EVAL 15", SIMULATOR).run()
    rows = study.rows("calls")
    points = np.array(rows, dtype=float)
    assert rows[0] == ["1", "1", "1", "2.5"]
    assert len(np.unique(points, axis=0)) == len(points) == 15
    assert ((points >= [-4, -4, 0, 0.5]) & (points <= [8, 8, 1, 8])).all()
    assert all(word.lstrip("-").isdigit() for row in rows for word in row[:3])
