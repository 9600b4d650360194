"""Keywords: the mesh, the poll and the barrier."""

from __future__ import annotations

from dataclasses import dataclass

from madsopt.problem.arrays import Array
from madsopt.settings.declare import Section, keyword
from madsopt.settings.kinds import (
    boolean,
    limit,
    repeated,
)
from madsopt.settings.vectors import indices, vector


@dataclass(frozen=True, eq=False)
class MadsSettings(Section):
    """The mesh, the poll and the barrier."""

    initial_frame_size: Array | None = keyword(
        vector(positive=True, relative=True), None, "The radius of the first poll.", default_text="a tenth of the range"
    )
    initial_mesh_size: Array | None = keyword(
        vector(positive=True, relative=True),
        None,
        "Sets the radius of the first poll to this times the root of DIMENSION.",
    )
    min_frame_size: Array | None = keyword(
        vector(positive=True, relative=True), None, "Stop when the poll's radius is below this."
    )
    min_mesh_size: Array | None = keyword(
        vector(positive=True, relative=True), None, "Stop when the mesh is finer than this."
    )
    anisotropic_mesh: bool = keyword(boolean(), True, "After a success, enlarge the frame only where the point moved.")
    variable_group: tuple[tuple[int, ...], ...] = keyword(
        repeated(indices()), (), "Variables that are polled together."
    )
    eval_opportunistic: bool = keyword(boolean(), True, "End a poll at its first success.")
    max_iterations: int | None = keyword(limit(), None, "Stop after this many iterations.")
