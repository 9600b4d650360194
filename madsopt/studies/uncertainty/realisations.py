"""What is simulated for each design, and the outcomes that those simulations stand for."""

from __future__ import annotations

import math

import numpy as np

from madsopt.problem.arrays import Array
from madsopt.problem.outputs import Role
from madsopt.settings.settings import Settings
from madsopt.studies.uncertainty.sample import CERTAIN, of_distributions, of_scenarios, on_grid
from madsopt.studies.uncertainty.surface import Surface
from madsopt.studies.uncertainty.verdict import Outcomes

LARGE_SAMPLE = 4096
MOST_PREDICTIONS = 200_000
"""With many scenarios the large sample is made smaller, to about this many points for all of them."""


class Realisations:
    """Scenarios crossed with a sample of the distributions.

    A response surface is fitted within each scenario, and the predictions are pooled before a risk is taken of them.
    """

    def __init__(self, settings: Settings) -> None:
        options, variables, outputs = settings.uncertainty, settings.problem.variables, settings.problem.outputs
        self.variables = options.uncertain
        self._objective = int(outputs.columns(Role.OBJ)[0])
        count, rng = options.uncertain_samples, np.random.default_rng(settings.general.seed)
        scenarios = of_scenarios(options.scenario_file, variables)
        large = max(min(LARGE_SAMPLE, MOST_PREDICTIONS // len(scenarios.points)), count)
        drawn = of_distributions(
            options.uncertain_variable, large if options.response_surface else count, variables, rng
        )
        self._surface = None
        self._population = scenarios.crossed(drawn)
        self.points, self.weights = self._population
        if options.response_surface:
            groups, within = (scenarios, drawn) if options.uncertain_variable else (CERTAIN, scenarios)
            self._surface = Surface(options.response_surface, within, count, outputs)
            self.points, self.weights = groups.crossed(self._surface.small)
        mean = self._population.weights @ self._population.points
        size = np.abs(self._population.points).max(axis=0)
        tidy = [round(m, 9 - math.floor(math.log10(s or 1))) for m, s in zip(mean.tolist(), size.tolist(), strict=True)]
        self.mean = on_grid(np.array(tidy), self.variables, variables)
        self._places = {point.tobytes(): k for k, point in enumerate(self.points + 0.0)}

    def __len__(self) -> int:
        return len(self.points)

    def find(self, x: Array) -> int | None:
        """The realisation that a point of the simulator belongs to, if any."""
        return self._places.get((x[self.variables] + 0.0).tobytes())

    def outcomes(self, values: Array) -> Outcomes:
        """From the outputs of one design, with a row for each realisation."""
        if self._surface:
            values = np.concatenate([self._surface.predict(group) for group in self._groups(values, self._surface)])
        return Outcomes(values, self._population.weights)

    def findings(self, values: Array) -> dict[str, float]:
        if not self._surface:
            return {"realisations": len(self)}
        groups = self._groups(values, self._surface)
        errors = np.concatenate([self._surface.errors(group, self._objective) for group in groups])
        error = math.sqrt(np.mean(errors**2)) if len(errors) else math.nan
        return {"realisations": len(self), "surface_points": len(self._population.points), "surface_error": error}

    def _groups(self, values: Array, surface: Surface) -> Array:
        return values.reshape(-1, len(surface.small.points), values.shape[1])
