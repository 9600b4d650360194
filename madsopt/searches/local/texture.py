"""Whether the objective is smooth or kinked near the leader, which decides who should descend it."""

from madsopt.searches.local.model import LocalModel

NOISY = 0.1
"""How much of a sign of kinks it is when a model with noise predicts best."""
SLOPE_WEIGHT = 0.2
"""How far one verdict from slopes moves the roughness. A step moves it about a third as far with ten variables."""


class Texture:
    def __init__(self, n: int) -> None:
        self.roughness = 0.0
        """From 0 where the objective has lately looked smooth, to 1 where it has looked kinked."""
        self._memory = 1.5 * (n + 2)
        self._credence = 1.0
        """Too few points also make a model prefer the cubic spline. Slopes that say otherwise discredit it."""

    def see_step(self, model: LocalModel, missed: bool) -> None:
        """A missed prediction is a sign of a kink if the cubic spline fits best."""
        vote = missed * (1.0 if model.kinked[0] else NOISY * (model.noise[0] > 0))
        self.roughness += float(self._credence * vote - self.roughness) / self._memory
        self._credence += (1 - self._credence) / (10 * self._memory)

    def see_slopes(self, kinked: bool) -> None:
        self.roughness += SLOPE_WEIGHT * (kinked - self.roughness)
        self._credence = 1.0 if kinked else self._credence / 2
