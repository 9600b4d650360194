"""EGO: a Latin hypercube, and then always the point of greatest expected improvement, until that is too small."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from madsopt.models.data import NotReady, defined
from madsopt.problem.arrays import Array
from madsopt.problem.evaluation import Evaluation, Key, Trial
from madsopt.problem.proposer import Answer, Stop
from madsopt.settings.settings import Settings
from madsopt.studies.best import better
from madsopt.studies.ego.belief import Belief, Learner
from madsopt.studies.ego.maximise import maximise
from madsopt.studies.sampling import Box, latin_hypercube

MOST_POINTS = 400
"""A model's cost grows as the cube of its points. Past this many, it gets those near the best and a few others."""
CENTRES = 5
BOLD = 0.02
"""Every other point is chosen as if the objective's standard error were this share of what it is.

Expected improvement alone is slow to close in on a minimum: see the counts in docs/ego.md.
"""
WORTHWHILE = 0.01
"""But only if it promises at least this share of the latest expected improvement."""
MOST_BLIND = 100
"""EGO gives up after this many points, beyond its first design, that it chose without a model."""

CONVERGED = Stop("EGO_TOLERANCE", "Twice running, EGO expected less gain than EGO_TOLERANCE; lower it to go further.")
HOPELESS = Stop("EGO_OPTIMIZATION", "EGO's models give no point a chance of being feasible (EGO_OPTIMIZATION).")
NO_MODEL = Stop("EGO_MODEL", "The results give no EGO_MODEL: too few are usable, or they are all the same.")
EXHAUSTED = Stop("GRANULARITY", "EGO finds no new point on the grid that BB_INPUT_TYPE and GRANULARITY define.")
LEAST_CHANCE = 1e-12


class Ego:
    def __init__(self, settings: Settings) -> None:
        self._options, self._outputs = settings.ego, settings.problem.outputs
        self._box = Box(settings.problem.variables)
        self._rng = np.random.default_rng(settings.general.seed)
        self._starts = deque(settings.problem.starts)
        self._initial = self._options.ego_initial_points or 5 * self._box.size + 1
        self._design: deque[Array] | None = None
        self._learner = Learner(self._options.ego_model, self._options.ego_transform == "AUTO")
        self._results: dict[Key, Evaluation] = {}
        self._running: dict[Key, Trial] = {}
        self._belief: Belief | None = None
        self._answer: Answer | None = None
        self._promise = math.nan
        self._calm = False  # Whether the latest point promised too little.
        self._bold = False  # Whether it was a predicted optimum.
        self._blind = 0

    def ask(self) -> Trial | Stop | None:
        with np.errstate(all="ignore"):  # Outputs may be of any size, and each score is checked before it is used.
            proposal = self._planned() or self._most_promising()
        if isinstance(proposal, Trial):
            self._running[proposal.key] = proposal
        return None if isinstance(proposal, Stop) and self._running else proposal

    def tell(self, evaluation: Evaluation) -> None:
        if not evaluation.trial.cheap:
            self._running.pop(evaluation.trial.key, None)
            self._results[evaluation.trial.key] = evaluation
            self._belief, self._answer = None, better(self._outputs, self._answer, evaluation)

    def answer(self) -> Answer | None:
        return self._answer

    def findings(self) -> Mapping[str, Any]:
        if math.isnan(self._promise):
            return {}
        return {"expected_improvement": self._promise, "modelled_objective": self._learner.scale}

    def _planned(self) -> Trial | None:
        """The starting points, and then a Latin hypercube of as many as are still lacking."""
        while self._starts:
            if trial := self._if_new(self._starts.popleft(), "start"):
                return trial
        if self._design is None:
            lacking = self._initial - len(self._results) - len(self._running)
            self._design = deque(
                self._box.points(latin_hypercube(lacking, self._box.size, self._rng)) if lacking > 0 else ()
            )
        while self._design:
            if trial := self._if_new(self._design.popleft(), "Latin hypercube"):
                return trial
        return None

    def _most_promising(self) -> Trial | Stop:
        if not self._box.size:
            return EXHAUSTED
        try:
            self._belief = self._belief or self._learn()
        except NotReady:
            return self._loneliest()
        belief = self._belief.expecting(self._unit([trial.x for trial in self._running.values()]))
        centres = belief.u[_best_first(belief.z)[:CENTRES]]
        self._bold = not self._bold and belief.best < math.inf
        if self._bold:
            trial, score = self._best_new(partial(belief.log_promise, doubt=BOLD), centres, "predicted optimum")
            if trial and np.exp(score) > max(self._tolerance(), WORTHWHILE * self._promise):
                return trial
        self._bold = False
        trial, score = self._best_new(belief.log_promise, centres, "expected improvement")
        if trial is None:
            return EXHAUSTED
        if belief.best < math.inf:
            self._promise = float(np.exp(score))
            too_little, stop = self._promise < self._tolerance(), CONVERGED
        else:
            too_little, stop = score < math.log(LEAST_CHANCE) and self._options.ego_tolerance > 0, HOPELESS
        if too_little and self._calm:
            return stop
        self._calm = too_little
        return trial

    def _loneliest(self) -> Trial | Stop:
        """Without a model, the point furthest from all others."""
        taken = self._unit([each.trial.x for each in self._results.values()] + [t.x for t in self._running.values()])
        if not self._running:
            self._blind += 1
        if self._blind > MOST_BLIND or len(self._results) > self._initial + MOST_BLIND:
            return NO_MODEL
        trial, _ = self._best_new(lambda u: cdist(u, taken).min(axis=1), taken[:1], "space filling")
        return trial or EXHAUSTED

    def _best_new(self, score: Callable[[Array], Array], centres: Array, origin: str) -> tuple[Trial | None, float]:
        box = self._box
        points, scores = maximise(score, lambda u: box.unit(box.points(u)), centres, self._rng)
        taken = self._unit([each.trial.x for each in self._results.values()] + [t.x for t in self._running.values()])
        for u, value in zip(points, scores, strict=True):
            if np.abs(taken - u).max(axis=1).min() > 1e-9:
                return Trial(box.points(u[None])[0], origin), float(value)
        return None, -math.inf

    def _learn(self) -> Belief:
        u, y = self._data()
        works = defined(y).all(axis=1) if len(y) else np.zeros(0, dtype=bool)
        u, y, failed = u[works], y[works], u[~works]
        if len(u) < min(self._box.size + 2, self._initial) or (y == y[0]).all():
            raise NotReady("too few different results")
        if len(u) > MOST_POINTS:
            near, far = np.split(np.argsort(cdist(u, u[_best_first(y)[:1]])[:, 0]), [MOST_POINTS // 2])
            rows = np.r_[near, far[np.linspace(0, len(far) - 1, MOST_POINTS // 2).astype(np.intp)]]
            u, y = u[rows], y[rows]
        return self._learner.learn(u, y, failed, len(self._results))

    def _data(self) -> tuple[Array, Array]:
        """Every result: its point, and its objective and constraints, which are NaN if it failed."""
        outputs, results = self._outputs, self._results.values()
        values = np.array([np.full(len(outputs), np.nan) if each.values is None else each.values for each in results])
        values = values.reshape(-1, len(outputs))
        return self._unit([each.trial.x for each in results]), np.c_[
            outputs.objectives(values), outputs.constraints(values)
        ]

    def _tolerance(self) -> float:
        """A share of the best objective, but not of a constant that has been added to every value."""
        options, f = self._options, self._data()[1][:, 0]
        best = float(self._outputs.signs[0] * self._answer.f) if self._answer else 0.0
        spread = float(np.median(np.abs(f[np.isfinite(f)] - best)))
        absolute = options.ego_absolute_tolerance
        floor = options.ego_tolerance * spread / 100 if absolute is None else absolute
        return max(options.ego_tolerance * min(abs(best), spread), floor)

    def _if_new(self, x: Array, origin: str) -> Trial | None:
        trial = Trial(x, origin)
        return None if trial.key in self._results or trial.key in self._running else trial

    def _unit(self, points: list[Array]) -> Array:
        return self._box.unit(np.array(points)) if points else np.empty((0, self._box.size))


def _best_first(y: Array) -> Any:
    """The rows in order of violation, and then of objective."""
    return np.lexsort((y[:, 0], np.maximum(y[:, 1:], 0).sum(axis=1)))
