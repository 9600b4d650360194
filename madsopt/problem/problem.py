"""The problem as the user stated it."""

from dataclasses import dataclass

from madsopt.problem.arrays import Array
from madsopt.problem.outputs import Outputs
from madsopt.problem.variables import Variables


@dataclass(frozen=True, eq=False)
class Problem:
    variables: Variables
    outputs: Outputs
    starts: Array
    """The starting points, one allowed point per row. There may be none."""
