"""Keywords: the mesh, the poll and the barrier."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from enum import Enum, auto
from typing import TYPE_CHECKING

from madsopt.problem.arrays import Array
from madsopt.settings.command import Command, command
from madsopt.settings.declare import Findings, Mistake, Notice, Section, keyword
from madsopt.settings.kinds import SWITCH, boolean, limit, named, real, repeated
from madsopt.settings.vectors import indices, vector

if TYPE_CHECKING:
    from madsopt.settings.settings import Settings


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
    eval_queue_sort: Order = keyword(
        named(Order.__members__),
        Order.QUADRATIC_MODEL,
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
        unwanted = self.eval_queue_sort is Order.QUADRATIC_MODEL and not self.model_eval_sort
        return Order.DIR_LAST_SUCCESS if unwanted else self.eval_queue_sort

    def check(self, settings: Settings) -> Findings:
        if set(self.direction_type) == {Directions.NONE}:
            yield Mistake("DIRECTION_TYPE", "the main poll needs directions; NONE is for the secondary poll")
        counts = Counter(index for group in self.variable_group for index in group)
        if shared := [index for index, count in counts.items() if count > 1]:
            yield Mistake("VARIABLE_GROUP", f"variable {shared[0]} is in two groups; groups must not overlap")
        if self.neighbors_exe and (objection := self.neighbors_exe.objection()):
            yield Mistake("NEIGHBORS_EXE", objection)
        if self.initial_mesh_size is not None and self.initial_frame_size is not None:
            yield Notice("INITIAL_MESH_SIZE", "it has no effect on the variables that have an INITIAL_FRAME_SIZE")
        if self.neighbors_exe and not settings.problem.variables.categorical.any():
            yield Mistake("NEIGHBORS_EXE", "no variable is categorical; mark them with C in BB_INPUT_TYPE")
