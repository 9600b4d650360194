"""A point that a proposer wants evaluated, and what came of it."""

from __future__ import annotations

from dataclasses import dataclass

from madsopt.problem.arrays import Array

Key = tuple[bytes, int, bool]


@dataclass(frozen=True, eq=False)
class Frame:
    """Where MADS stood when it proposed a point. Arrays have one entry per variable, fixed ones included."""

    iteration: int
    h_max: float
    centre: Array
    mesh_size: Array
    frame_size: Array
    mesh_index: Array


@dataclass(frozen=True, eq=False)
class Trial:
    x: Array
    """All the coordinates, fixed ones included."""
    origin: str
    """The step that proposed the point, in words for the user: ``poll``, ``quadratic search``."""
    repeat: int = 0
    """Tells apart deliberate repetitions of one point on a stochastic simulator."""
    cheap: bool = False
    """Meant for the cheap second simulator."""
    frame: Frame | None = None

    @property
    def key(self) -> Key:
        """Trials with equal keys are the same work, which is never done twice."""
        return (self.x + 0.0).tobytes(), self.repeat, self.cheap


@dataclass(frozen=True, eq=False)
class Evaluation:
    trial: Trial
    values: Array | None
    """One number per output, or None if the evaluation failed. Only an EXTRA_O output may be NaN; any may be inf."""
    failure: str = ""
    """Why it failed, in one line."""
    text: str = ""
    """The result as the simulator printed it."""
    counted: bool = True
    """Whether it is charged to MAX_BB_EVAL."""
    seconds: float = 0.0
    worker: int = 0
    details: str = ""
    """What else the user should see: how a failed simulator's output ended, or a doubt about a result."""
    unstarted: bool = False
    """Whether a shell said that it could not find or run a program. The journal does not keep this."""
