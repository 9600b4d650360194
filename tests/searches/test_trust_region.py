import numpy as np
import pytest

from madsopt.mads.engine import Mads
from madsopt.mads.space import Space
from madsopt.searches.interpolation import InterpolationModel
from madsopt.searches.trust_region import AffineGoal, Goal, Region, Step, TrustRegion
from madsopt.settings.reader import settings_from

PLANE = {"DIMENSION": 2, "X0": [0, 0], "INITIAL_FRAME_SIZE": [1, 1], "MAX_BB_EVAL": 99}


class Alone:
    """A trust region with no poll and no other search. It notes its radius after each iteration."""

    spare = None

    def __init__(self, state, model, goal):
        self.state, self.goal, self.radii, self.centre = state, goal, [], 0
        self.trust_region = TrustRegion(state, "test", model, Region(state.space, np.arange(2), 1.0))

    def search(self):
        for _ in range(50):
            iteration = yield from self.trust_region.iterate(self.centre, [self.goal])
            self.radii.append(self.trust_region.region.radius)
            if iteration and iteration.row is not None and self.goal.gain(self.centre, iteration.row) > 0:
                self.centre = iteration.row

    def rank(self, points):
        yield from ()


def run(drive, function, budget, model, goal=Goal, **options):
    made = []
    mads = Mads(settings_from(PLANE, options), lambda s: made.append(Alone(s, model(s), goal(s))) or made[0])
    drive(mads, function, budget)
    return made[0]


class Downhill:
    """A model that steps one radius along the first axis, and predicts a gain of 1."""

    def __init__(self, state):
        self.state = state

    def propose(self, region, centre, goals, suspect):
        yield from ()
        return Step(region.points(np.array([1.0, 0.0]), self.state.archive.u[centre]), goals[0], None, 1.0)

    def observe(self, step, row, blocked):
        pass


@pytest.mark.parametrize(("gain", "radius"), [(0.9, 2.5), (0.4, 1), (0.05, 0.5), (-1, 0.5), (0, 2), (np.nan, 0.8)])
def test_the_radius_follows_the_ratio_of_gains_and_grows_on_a_plateau(drive, gain, radius):
    assert run(drive, lambda x: np.pi - gain * x[0] if x[0] else np.pi, 3, Downhill).radii[0] == radius


@pytest.mark.parametrize("replicated", [False, True])
def test_any_goal_is_minimised_on_either_model(drive, replicated):
    """The goal is the objective plus twice the constraint, which is least at (1, -2) and leaves it slack."""

    def goal(state):
        return AffineGoal(state, np.array([[1.0, 2.0], [0.0, 1.0]]), np.zeros(2))

    def function(x):
        return [(x[0] - 1) ** 2 + x[1] ** 2, 2 * x[1] - 1]

    alone = run(drive, function, 25, lambda s: InterpolationModel(s, replicated), goal, BB_OUTPUT_TYPE="OBJ PB")
    assert alone.state.archive.x[alone.centre] == pytest.approx([1, -2], abs=0.01)


def test_a_vertex_is_met_from_the_feasible_side_despite_the_mesh(drive):
    def function(x):
        return [-x.sum(), x[0] + 0.3 * x[1] - np.e / 2, 0.3 * x[0] + x[1] - np.pi / 2]

    alone = run(drive, function, 9, InterpolationModel, BB_OUTPUT_TYPE="OBJ PB PB")
    assert alone.state.answer.f == pytest.approx(-(np.e + np.pi) / 2.6, abs=1e-5)


def region_of(**options):
    return Region(Space.of(settings_from(PLANE, options)), np.arange(2), 0.5, logarithmic=True)


def test_coordinates_go_there_and_back_through_a_shape_and_a_logarithm():
    region, centre = region_of(X0=[2, 0], LOWER_BOUND=[0.01, -9], UPPER_BOUND=[50, 9]), np.array([2.0, 0.0])
    region.dilate(np.array([1.0, 2.0]), 0.3)
    z = np.random.default_rng(0).standard_normal((5, 2))
    assert region.local(region.points(z, centre), centre) == pytest.approx(z)
    assert np.prod(region.points(np.array([z[0], -z[0]]), centre)[:, 0]) == pytest.approx(4)


def test_the_shape_learns_to_make_a_curvature_round():
    region, hessian = region_of(), np.array([[500.0, 490.0], [490.0, 500.0]])
    for _ in range(40):
        region.adapt(region.shape.T @ hessian @ region.shape)
    assert np.linalg.cond(region.shape.T @ hessian @ region.shape) == pytest.approx(1, abs=0.01)
    assert np.linalg.det(region.shape) == pytest.approx(1)


def test_only_a_granular_variable_is_stretched_to_its_grid():
    region = region_of(BB_INPUT_TYPE=["I", "R"])
    region.reach_grid(1.6)
    assert region.reach == pytest.approx([1.6, 0.5])


@pytest.mark.parametrize("scatter", [0.0, 0.3])
def test_the_scatter_of_an_active_constraint_hides_the_gain_of_a_short_step(drive, scatter):
    """Along the constraint, a step of 1 gains 0.007, and the multiplier of 1 passes on a noise of 0.17."""
    rng, steps = np.random.default_rng(0), []

    class Once(Alone):
        def search(self):
            for x in rng.uniform(-1, 1, (40, 2)):
                yield self.state.request(x, "test")
            steps.append((yield from self.trust_region.iterate(0, [self.goal])).step)
            yield from super().search()

    def function(x):
        return [x[0] + 0.007 * x[1], -x[0] + scatter * rng.uniform(-1, 1) * x.any()]

    settings = settings_from(PLANE, {"BB_OUTPUT_TYPE": "OBJ PB"})
    drive(Mads(settings, lambda state: Once(state, InterpolationModel(state, True), Goal(state))), function, 45)
    assert steps[0].below_noise == bool(scatter)
