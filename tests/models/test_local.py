import numpy as np
import pytest

from madsopt.models.local import LocalModel
from madsopt.models.sparse import Relevance


def fitted(function, count=40, n=3):
    z = np.random.default_rng(0).standard_normal((count, n))
    z[0] = 0
    z = z[np.argsort((z**2).sum(axis=1))]
    with np.errstate(all="ignore"):
        return LocalModel(z, np.column_stack(function(z)))


@pytest.fixture(autouse=True)
def _as_in_the_engine():
    with np.errstate(all="ignore"):
        yield


def test_planes_and_quadratics_are_reproduced():
    model = fitted(lambda z: [z[:, 0] * z[:, 1] + z[:, 2] ** 2, 3 - 2 * z[:, 1]], count=14)
    values, gradients, hessians = model.value_gradient_hessian(np.array([0.3, -0.2, 0.5]))
    assert values == pytest.approx([0.19, 3.4], abs=1e-3)
    assert gradients == pytest.approx(np.array([[-0.2, 0.3, 1.0], [0, -2, 0]]), abs=1e-3)
    assert hessians[0] == pytest.approx(np.array([[0, 1, 0], [1, 0, 0], [0, 0, 2]]), abs=1e-2)


def test_a_separable_quadratic_is_learnt_from_fewer_points_than_the_same_one_rotated():
    rng, curvatures = np.random.default_rng(1), np.geomspace(1, 100, 12)
    queries, errors = rng.standard_normal((200, 12)), []
    for turn in (np.eye(12), np.linalg.qr(rng.standard_normal((12, 12)))[0]):
        model = fitted(lambda z, turn=turn: [(z @ turn) ** 2 @ curvatures], count=40, n=12)  # A full one has 91 terms.
        errors.append(np.std(model.values(queries)[:, 0] - (queries @ turn) ** 2 @ curvatures))
    assert errors[0] < errors[1] / 2


def test_gradients_match_differences_for_every_kernel_and_transform():
    model = fitted(lambda z: [np.exp(2 * z[:, 0]), np.sin(z.sum(axis=1)), np.abs(z[:, 1]), z[:, 0] * z[:, 2]])
    at, steps = np.array([0.3, -0.2, 0.5]), 1e-5 * np.eye(3)
    differences = (model.values(at + steps) - model.values(at - steps)).T / 2e-5
    assert model.value_gradient_hessian(at)[1] == pytest.approx(differences, abs=1e-6)


def test_kinks_and_noise_are_told_from_curvature():
    noise = 0.3 * np.random.default_rng(1).standard_normal(60)
    model = fitted(lambda z: [np.cos(z[:, 0]) + z[:, 1] ** 2, np.abs(z - 0.1).sum(axis=1), z[:, 0] + noise], 60, 2)
    assert model.kinked.tolist() == [False, True, False]
    assert model.noise[0] == 0
    assert 0.15 < model.noise[2] < 0.6


def test_errors_are_of_the_size_of_the_true_ones():
    def wavy(z):
        return [np.sin(z[:, 0] + z[:, 1]) + np.cos(z[:, 2])]

    model, queries = fitted(wavy), 0.5 * np.random.default_rng(2).standard_normal((30, 3))
    ratios = np.abs(model.values(queries)[:, 0] - wavy(queries)[0]) / [
        model.standard_errors(query)[0] for query in queries
    ]
    assert 0.1 < np.median(ratios) < 3


def test_a_wild_value_far_away_does_not_spoil_the_centre():
    model = fitted(lambda z: [np.where(z[:, 0] > 1.5, -1e15, 0.0) + z[:, 1]])
    assert model.value_gradient_hessian(np.zeros(3))[1][0] == pytest.approx([0, 1, 0], abs=1e-6)


def test_a_cone_is_modelled_by_its_square():
    def distance(z):
        return [np.sqrt(0.01 + np.sum((z - [0.5, 0.2, -0.1]) ** 2, axis=1))]

    model, queries = fitted(distance, count=16), np.array([[0.4, 0.1, 0.0], [-1, 0.5, 0.3]])
    assert model.values(queries)[:, 0] == pytest.approx(distance(queries)[0], abs=2e-3)


def sparse_model(count=30, n=12):
    z = 0.5 * np.random.default_rng(0).standard_normal((count, n))
    z[0] = 0
    z = z[np.argsort((z**2).sum(axis=1))]
    y, relevance = np.column_stack(sparse(z)), Relevance(np.eye(n))
    for _ in range(3):
        relevance = (model := LocalModel(z, y, relevance=relevance)).relevance
    return model, LocalModel(z, y)


def sparse(z):
    return [np.sin(z[:, 3]) + 0.3 * z[:, 3] ** 2, 1 / (3 + z[:, 5]), np.sqrt(1 + (z[:, 0] - 2) ** 2)]


def test_an_output_of_one_variable_is_learnt_from_far_fewer_points_than_a_quadratic_needs():
    queries = 0.3 * np.random.default_rng(1).standard_normal((50, 12))
    own, shared = (np.abs(model.values(queries) - np.column_stack(sparse(queries))).mean(0) for model in sparse_model())
    assert own[0] < shared[0] / 5
    assert (own < 3e-3).all()


def test_the_derivatives_of_its_spline_match_differences():
    model, at, steps = sparse_model()[0], np.linspace(-0.3, 0.4, 12), 1e-5 * np.eye(12)
    values, gradients, hessians = model.value_gradient_hessian(at)
    above, below = ([model.value_gradient_hessian(at + sign * step)[1] for step in steps] for sign in (1, -1))
    assert values == pytest.approx(model.values(at[None])[0])
    assert gradients == pytest.approx((model.values(at + steps) - model.values(at - steps)).T / 2e-5, abs=1e-6)
    assert hessians[0] == pytest.approx(np.subtract(above, below)[:, 0] / 2e-5, abs=1e-4)


def test_points_that_only_determine_a_plane_give_that_plane():
    model = fitted(lambda z: [50 + z @ [1, 2, 3]], count=4)
    assert model.values(np.array([[-30.0, 0, 0]]))[0] == pytest.approx([20])
