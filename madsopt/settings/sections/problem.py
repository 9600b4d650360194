"""Keywords: the variables, the outputs and the starting points. The reader makes a Problem of them."""

from __future__ import annotations

import math
from dataclasses import dataclass

from madsopt.problem.arrays import Array
from madsopt.problem.outputs import Norm, Role
from madsopt.settings.declare import Section, keyword
from madsopt.settings.kinds import count, named, real, repeated
from madsopt.settings.problem.goals import Limit, constraints, name_list, output_types
from madsopt.settings.problem.inputs import fixed_values, input_types
from madsopt.settings.problem.observed import Observations, observations
from madsopt.settings.problem.points import Entry, points
from madsopt.settings.vectors import indices, vector

MOST_VARIABLES = 5000
MOST_OUTPUTS = 100_000


@dataclass(frozen=True, eq=False)
class VariableSettings(Section):
    """Variables."""

    dimension: int | None = keyword(
        count(1, MOST_VARIABLES), None, "The number of variables.", default_text="the number of VARIABLE_NAMES"
    )
    variable_names: tuple[str, ...] = keyword(
        name_list(MOST_VARIABLES),
        (),
        "A name for each variable. Names appear in results, and may stand wherever an index does.",
        default_text="x0 x1 ...",
        examples=("width height turns",),
    )
    x0: tuple[Entry, ...] = keyword(
        points(),
        (),
        "A starting point; each further line adds one, and a file may hold several. An index or a range first sets "
        "coordinates of the first point. A number before that, or before a whole point, says which point, from 0.",
        examples=("( 0.5 2 4 )", "* 0", "start.txt", "1-2 3", "1 ( 1 1 1 )"),
    )
    lower_bound: Array | None = keyword(
        vector(unset=-math.inf),
        None,
        "The least value of each variable; - or -inf for none.",
        examples=("( 0 - 1 )", "* 0", "1-2 0.5", "lower.txt"),
    )
    upper_bound: Array | None = keyword(
        vector(unset=math.inf),
        None,
        "The greatest value of each variable; - or inf for none. Equal bounds fix it.",
        examples=("( 10 - 5 )", "* 10"),
    )
    bb_input_type: Array | None = keyword(
        input_types(),
        None,
        "Whether each variable is real, integer, binary or categorical. The categories are the whole numbers between "
        "the bounds, in no order.",
        default_text="* R",
        examples=("( R R I )", "* I", "2 B"),
    )
    granularity: Array | None = keyword(
        vector(positive=True, unset=0),
        None,
        "A step of which the variable is a multiple; 0 for none.",
        default_text="* 0",
        examples=("( 0.1 0 2 )",),
    )
    fixed_variable: Array | None = keyword(
        fixed_values(),
        None,
        "Variables that keep one value. The simulator still receives them.",
        examples=("( - 2 - )", "1 2.5", "1-2"),
    )
    cat_group: tuple[tuple[int, ...], ...] = keyword(
        repeated(indices()), (), "Categorical variables, as with C in BB_INPUT_TYPE."
    )
    periodic_variable: tuple[tuple[int, ...], ...] = keyword(
        repeated(indices()), (), "Variables, such as angles, whose two bounds are the same place."
    )


@dataclass(frozen=True, eq=False)
class OutputSettings(Section):
    """Objectives and constraints."""

    bb_output_type: tuple[Role, ...] = keyword(
        output_types(MOST_OUTPUTS),
        (),
        "The role of each output, in order. OBJ is an objective to minimise. PB (or CSTR) is a constraint c <= 0 that "
        "may be violated on the way, EB one whose violation disqualifies the point, and EQPB an equality c = 0. "
        "CNT_EVAL is 0 if the evaluation is not to be counted. STAT_SUM and STAT_AVG are added up and averaged over "
        "the run. EXTRA_O (or NOTHING, or -) is only recorded.",
        default_text="OBJ, or what MINIMIZE, MAXIMIZE and CONSTRAINT say",
        examples=("OBJ PB PB EB",),
    )
    output_names: tuple[str, ...] = keyword(
        name_list(MOST_OUTPUTS), (), "A name for each output, in order.", examples=("power gain phase",)
    )
    minimize: tuple[str, ...] = keyword(
        name_list(MOST_OUTPUTS), (), "The output to make small, from OUTPUT_NAMES.", also=("MINIMISE",)
    )
    maximize: tuple[str, ...] = keyword(
        name_list(MOST_OUTPUTS), (), "The output to make large, from OUTPUT_NAMES.", also=("MAXIMISE",)
    )
    constraint: tuple[Limit, ...] = keyword(
        constraints(),
        (),
        "Limits on one of OUTPUT_NAMES. It may be violated on the way, unless EB follows it or BB_OUTPUT_TYPE says EB.",
        examples=("gain >= 75", "45 <= phase <= 90 EB", "gain = 80"),
    )
    observed_file: Observations | None = keyword(
        observations(),
        None,
        "A table of observations, with a column for each of OUTPUT_NAMES. The simulator prints such a table too, and "
        "each output is the root mean square difference between the two columns: sorted or, with SERIES, row by row "
        "or at the observed times.",
        examples=("observed.csv", "flows.csv SERIES"),
    )
    equality_tolerance: float = keyword(real(above=0), 1e-6, "How far from its target an equality still holds.")
    h_norm: Norm = keyword(
        named(Norm.__members__),
        Norm.L2,
        "How the violations of constraints add up to h: their sum, the sum of their squares, or the largest.",
    )
    h_min: float = keyword(real(least=0), 0.0, "The violation h up to which a point counts as feasible.")
