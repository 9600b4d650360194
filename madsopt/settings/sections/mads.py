"""Keywords: the mesh, poll and barrier, the searches, NOMAD's other algorithms, and the surrogate search."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from enum import Enum, auto

from madsopt.arrays import Array
from madsopt.settings.command import Command, command
from madsopt.settings.declare import Context, Section, Words, keyword
from madsopt.settings.definition import MAX_TERMS, Definition, parse_definition, read_definition
from madsopt.settings.kinds import (
    SWITCH,
    bare,
    boolean,
    choice,
    count,
    custom,
    expected,
    limit,
    named,
    real,
    repeated,
    text,
)
from madsopt.settings.vectors import indices, vector


class Directions(Enum):
    ORTHO_2N = auto()
    QUAD = auto()
    """n orthogonal directions, and a last one chosen by the model."""
    NEG = auto()
    UNIFORM = auto()
    COORDINATE = auto()
    SINGLE = auto()
    DOUBLE = auto()
    NONE = auto()


class Order(Enum):
    QUADRATIC_MODEL = auto()
    DIR_LAST_SUCCESS = auto()
    LEXICOGRAPHICAL = auto()
    RANDOM = auto()
    SURROGATE = auto()


_SPELLINGS = {
    Directions.ORTHO_2N: ("ORTHO 2N", "QR 2N", "LT 2N", "LT", "GPS 2N RAND", "GPS 2N RANDOM"),
    Directions.QUAD: ("ORTHO N+1 QUAD", "ORTHO N+1", "ORTHO"),
    Directions.NEG: ("ORTHO N+1 NEG", "LT N+1", "GPS N+1", "GPS N+1 STATIC", "GPS N+1 RAND", "GPS N+1 RANDOM"),
    Directions.UNIFORM: ("N+1 UNI", "ORTHO N+1 UNI", "GPS N+1 STATIC UNIFORM", "GPS N+1 RAND UNIFORM"),
    Directions.COORDINATE: ("COORDINATE", "CS", "GPS", "GPS 2N", "GPS 2N STATIC", "GPS BIN", "GPS BINARY"),
    Directions.SINGLE: ("SINGLE", "ORTHO 1", "LT 1"),
    Directions.DOUBLE: ("DOUBLE", "ORTHO 2", "LT 2"),
    Directions.NONE: ("NONE", "NO", "NO DIRECTION"),
}
_DIRECTIONS = repeated(
    named(
        {name: kind for kind, names in _SPELLINGS.items() for name in names},
        "one of " + ", ".join(names[0] for names in _SPELLINGS.values()),
    )
)
_SIZES = vector(positive=True, relative=True)


@dataclass(frozen=True, eq=False)
class MadsSettings(Section):
    """The mesh, the poll and the barrier."""

    initial_frame_size: Array | None = keyword(
        _SIZES, None, "The size of the first steps.", also=("INITIAL_POLL_SIZE",), default_text="a tenth of the range"
    )
    initial_mesh_size: Array | None = keyword(
        _SIZES, None, "Sets INITIAL_FRAME_SIZE to this times the root of DIMENSION."
    )
    min_frame_size: Array | None = keyword(
        _SIZES, None, "Stop when the poll's radius is below this.", also=("MIN_POLL_SIZE",)
    )
    min_mesh_size: Array | None = keyword(
        _SIZES, None, "Stop when the mesh is finer than this.", default_text="the limit of precision"
    )
    max_iterations: int | None = keyword(limit(), None, "Stop after this many iterations.")
    max_consecutive_failed_iterations: int | None = keyword(
        limit(least=1), None, "Stop after this many iterations in a row without a success."
    )
    anisotropic_mesh: bool = keyword(boolean(), True, "After a success, enlarge the frame only where the point moved.")
    anisotropy_factor: float = keyword(
        real(above=0), 0.1, "The share of its frame that a variable must move for the frame to be enlarged."
    )
    direction_type: tuple[Directions, ...] = keyword(
        _DIRECTIONS, (Directions.QUAD,), "The poll's directions. Lines add up.", default_text="ORTHO N+1 QUAD"
    )
    direction_type_secondary_poll: tuple[Directions, ...] = keyword(
        _DIRECTIONS,
        (Directions.DOUBLE,),
        "The directions around the second incumbent, when one is feasible and one is not.",
        also=("SEC_POLL_DIR_TYPE",),
        default_text="DOUBLE",
    )
    variable_group: tuple[tuple[int, ...], ...] = keyword(
        repeated(indices()), (), "Variables that are polled together, one group a line."
    )
    neighbors_exe: Command | None = keyword(
        command(),
        None,
        "A program that lists a point's categorical neighbours. It gets the point as BB_EXE does and prints one "
        "neighbour a line. No other combination of categories is evaluated.",
        default_text="any category may be changed to any other",
    )
    eval_opportunistic: bool = keyword(
        boolean(), True, "End a poll at its first success.", also=("OPPORTUNISTIC_EVAL",)
    )
    eval_queue_sort: Order | None = keyword(
        named(Order.__members__),
        None,
        "The order in which a poll's points are tried.",
        default_text="QUADRATIC_MODEL",
    )
    random_eval_sort: bool = keyword(boolean(), False, "Yes means EVAL_QUEUE_SORT RANDOM.")
    model_eval_sort: bool = keyword(
        named(SWITCH | {"QUADRATIC": True, "SGTELIB": True}, "yes or no"),
        True,
        "No means EVAL_QUEUE_SORT DIR_LAST_SUCCESS in place of QUADRATIC_MODEL.",
    )
    h_max_0: float = keyword(real(above=0, infinite=True), math.inf, "The most violation that a poll centre may have.")
    rho: float | None = keyword(
        real(least=0),
        None,
        "The infeasible incumbent gets the main poll if its objective is lower by this much.",
        default_text="a hundredth of the objective's fall so far",
    )

    @property
    def order(self) -> Order:
        if self.random_eval_sort:
            return Order.RANDOM
        order = self.eval_queue_sort or Order.QUADRATIC_MODEL
        return Order.DIR_LAST_SUCCESS if order is Order.QUADRATIC_MODEL and not self.model_eval_sort else order


_TWO_COUNTS = "two whole numbers: points at the start, and points at each iteration"


def _two_counts(words: Words, context: Context) -> tuple[int, int]:
    if len(parts := bare(words)) != 2:
        raise expected(_TWO_COUNTS, words)
    first, later = (count(most=1_000_000).parse([part], context) for part in parts)
    return first, later


def _switch(help: str, default_text: str = "yes") -> bool | None:
    """None leaves it to ``searches_on``."""
    return keyword(boolean(), None, help, default_text=default_text)


@dataclass(frozen=True, eq=False)
class SearchSettings(Section):
    """The searches."""

    quad_model_search: bool | None = _switch(
        "Descend in a trust region, on local models of every output. If this and NM_SEARCH are both no, "
        "the bundle, global and restart searches are off too unless they are switched on.",
    )
    nm_search: bool | None = _switch("Take Nelder-Mead steps too, most where the objective is rough.", "no")
    bundle_search: bool | None = _switch("Follow kinks in the objective, with slopes from tiny steps.")
    global_search: bool | None = _switch("Try random moves at several scales, ranked by a model.")
    vns_mads_search: bool | None = _switch("Restart the descent in other basins, and in each category.")
    vns_mads_search_trigger: float = keyword(
        real(least=0, most=1), 0.75, "The largest share of the evaluations that restarts may take."
    )
    speculative_search: bool | None = _switch("After a successful poll, try a longer step the same way.")
    speculative_search_base_factor: float = keyword(real(above=1), 4.0, "How many times longer that step is.")
    speculative_search_max: int = keyword(count(most=100), 1, "How many ever longer steps are tried.")
    lh_search: tuple[int, int] | None = keyword(
        custom(_TWO_COUNTS, _two_counts), None, "Sample the bounds by Latin hypercube.", default_text="0 0"
    )


_ONLY = {
    "CS_OPTIMIZATION": set[str](),
    "NM_OPTIMIZATION": {"NM_SEARCH"},
    "QUAD_MODEL_OPTIMIZATION": {"QUAD_MODEL_SEARCH"},
    "QP_OPTIMIZATION": {"QUAD_MODEL_SEARCH"},
    "SGTELIB_MODEL_EVAL": {"SGTELIB_MODEL_SEARCH"},
    "VNS_MADS_OPTIMIZATION": {"QUAD_MODEL_SEARCH", "VNS_MADS_SEARCH"},
    "RANDOM_ALGO_OPTIMIZATION": {"LH_SEARCH"},
}
"""The algorithms that have only these searches, beside any that the user switches on."""


def _runs(counterpart: str) -> bool:
    return keyword(boolean(), False, f"Runs {counterpart}.")


@dataclass(frozen=True, eq=False)
class AlgorithmSettings(Section):
    """NOMAD's other algorithms."""

    cs_optimization: bool = _runs("coordinate search: the poll alone, along the axes")
    nm_optimization: bool = _runs("the Nelder-Mead search, and the poll when it fails")
    quad_model_optimization: bool = _runs("the quadratic search, and the poll when it fails")
    qp_optimization: bool = _runs("the quadratic search, whose steps are quadratic programmes, and the poll")
    sgtelib_model_eval: bool = _runs("the surrogate search, and the poll when it fails")
    vns_mads_optimization: bool = _runs("the quadratic search with restarts in other basins, and the poll")
    random_algo_optimization: bool = _runs("a random search by Latin hypercubes, and the poll when it fails")
    psd_mads_optimization: bool = _runs("the default method, which has its own way with many variables and workers")
    coop_mads_optimization: bool = _runs("the default method, whose searches already cooperate through one archive")
    ads_optimization: bool = _runs("the default method, whose searches have a far finer mesh than the poll")
    madspip_optimization: bool = _runs("the default method, whose searches meet equalities by an exact penalty")
    catmads_optimization: bool = _runs("the default method, which models and polls categories as unordered")
    catads_optimization: bool = _runs("the default method, which models and polls categories as unordered")

    @property
    def chosen(self) -> list[str]:
        return [entry.name for entry in self.keywords() if getattr(self, entry.name.lower())]


def searches_on(options: SearchSettings, algorithm: AlgorithmSettings, surrogate_search: bool) -> set[str]:
    usual = {"SPECULATIVE_SEARCH", "QUAD_MODEL_SEARCH"}
    if not (options.quad_model_search is False and options.nm_search is False):  # That asks NOMAD for the bare poll.
        usual |= {"BUNDLE_SEARCH", "GLOBAL_SEARCH", "VNS_MADS_SEARCH"}
    on = next((_ONLY[name] for name in algorithm.chosen if name in _ONLY), usual)
    said = {entry.name: getattr(options, entry.name.lower()) for entry in options.keywords()}
    said |= {"LH_SEARCH": True if options.lh_search and options.lh_search[1] else None}
    said |= {"SGTELIB_MODEL_SEARCH": surrogate_search or None}
    return {name for name, value in said.items() if value is True or (value is None and name in on)}


EXPLORING = ("EIS", "EFI", "EFIS", "EFIM", "EFIC", "PFI")
FORMULATIONS = ("FS", "FSP", *EXPLORING, "D")
USUAL_FILTER = "2345"
_FILTER = "digits from 0 to 5, such as 2345"


def _filter(words: Words, _: Context) -> str:
    digits = "".join(bare(words))
    if not re.fullmatch("[0-5]+", digits):
        raise expected(_FILTER, words)
    return digits


@dataclass(frozen=True, eq=False)
class SurrogateSettings(Section):
    """The surrogate search."""

    sgtelib_model_search: bool = keyword(
        boolean(), False, "At each iteration, fit a surrogate model and evaluate the points that it favours."
    )
    sgtelib_model_definition: Definition | None = keyword(
        custom("a model definition, such as TYPE KRIGING", read_definition),
        None,
        "The model: PRS, PRS_EDGE, PRS_CAT, RBF, KS, KRIGING, LOWESS, CN, ENSEMBLE, ENSEMBLE_STAT or DACE.",
        default_text="TYPE PRS DEGREE 2, or TYPE RBF from 19 variables on",
    )
    sgtelib_model_formulation: str = keyword(
        choice(*FORMULATIONS),
        "FS",
        "What is optimised on the model. With one that seeks improvement, such as EFI, the search looks for other "
        "basins, unless QUAD_MODEL_SEARCH is off.",
    )
    sgtelib_model_feasibility: str = keyword(
        choice("C", "H", "M", "B"),
        "C",
        "What is modelled: each constraint (C), the violation h (H), the largest constraint (M) or yes/no (B).",
    )
    sgtelib_model_diversification: float = keyword(
        real(least=0), 0.01, "The weight of the model's uncertainty in the formulation; more explores more."
    )
    sgtelib_model_search_trials: int = keyword(
        count(1),
        4,
        "The most times that the search fits and tries again in one iteration.",
        also=("SGTELIB_MODEL_TRIALS",),
    )
    sgtelib_model_search_candidates_nb: int = keyword(
        count(-1),
        -1,
        "The most points that one trial picks from the model; 0 or -1 leaves it to madsopt.",
        also=("SGTELIB_MODEL_CANDIDATES_NB",),
        default_text="1, and one more for each digit of a filter that is given; at least BB_MAX_BLOCK_SIZE",
    )
    sgtelib_model_search_filter: str | None = keyword(
        custom(_FILTER, _filter),
        None,
        "The rules that take turns to pick the candidates after the first.",
        also=("SGTELIB_MODEL_FILTER",),
        default_text=USUAL_FILTER,
    )
    sgtelib_model_search_exclusion_area: float = keyword(
        real(least=0, most=0.5),
        0.0,
        "A candidate's distance to the nearest known point must be this share of that to the second nearest.",
        also=("SGTELIB_MODEL_EXCLUSION_AREA",),
    )
    sgtelib_model_radius_factor: float = keyword(
        real(above=0, infinite=True),
        2.0,
        "The model learns from, and searches, this many frames around the best points.",
    )
    sgtelib_min_points_for_model: int = keyword(
        count(), 1, "No surrogate is fitted to fewer points than this, or than one more than there are variables."
    )
    sgtelib_max_points_for_model: int | None = keyword(
        limit(2), 250, "The surrogate learns from at most this many points, the nearest."
    )
    sgtelib_model_max_eval: int | None = keyword(
        count(1, 1_000_000),
        None,
        "The most predictions with which one trial solves its subproblem.",
        also=("SGTELIB_MODEL_EVAL_NB",),
        default_text="80(n + 1) for n variables, at most 2000",
    )
    sgtelib_model_display: str = keyword(text("any letters"), "", "If given, each fit is reported in one line.")

    def definition(self, n: int) -> Definition:
        """The model for n free variables."""
        default = "TYPE PRS DEGREE 2" if math.comb(n + 2, 2) <= MAX_TERMS else "TYPE RBF"
        return self.sgtelib_model_definition or parse_definition(default)
