"""The losses and the linearization, against closed forms and differences."""

import numpy as np
import pytest

from arqp_cli import InputError
from arqp_cli.numerics.linearization import Linearization
from arqp_cli.numerics.losses import Loss

R, SCALE = np.array([-9.0, -2.4, -1.1, 0.0, 0.3, 1.9, 2.2, 40.0]), 2.0
RHO = {
    "linear": lambda z: z,
    "huber": lambda z: np.where(z <= 1, z, 2 * np.sqrt(z) - 1),
    "soft_l1": lambda z: 2 * (np.sqrt(1 + z) - 1),
    "cauchy": np.log1p,
    "arctan": np.arctan,
}


@pytest.mark.parametrize("name", RHO)
def test_a_loss_and_its_derivatives(name):
    def terms(r):
        return SCALE**2 * RHO[name]((r / SCALE) ** 2) / 2

    loss, h = Loss(name, SCALE), 1e-4
    assert loss.cost(R) == pytest.approx(terms(R).sum(), rel=1e-13)
    first, second = (
        (terms(R + h) - terms(R - h)) / 2 / h,
        (terms(R + h) - 2 * terms(R) + terms(R - h)) / h**2,
    )
    np.testing.assert_allclose(loss.influence(R), first, atol=1e-7)
    if name == "linear":
        assert loss.curvatures(R) is loss.weights(R) is None
    else:
        np.testing.assert_allclose(loss.curvatures(R), second, atol=1e-5)
        np.testing.assert_allclose(loss.weights(R) * R, first, atol=1e-7)


@pytest.mark.parametrize("name", RHO)
def test_a_bounded_loss_does_not_hide_an_infinite_residual(name):
    assert Loss(name).cost(np.array([1.0, np.inf])) == np.inf


def test_the_user_s_own_loss():
    falling = Loss(lambda z: [np.sin(z), np.cos(z), -np.sin(z)])
    assert list(falling.weights(np.array([0.0, np.sqrt(3)]))) == [1, 0]
    with pytest.raises(InputError, match=r"loss must return shape \(3, 8\), but returned \(8,\)"):
        Loss(lambda z: z).cost(R)
    with pytest.raises(InputError, match=r"^the value of loss must hold real numbers"):
        Loss(lambda z: None).cost(R)


def test_the_linearization():
    jacobian = np.random.default_rng(0).normal(size=(8, 3))
    plain, huber = (Linearization(R, jacobian, Loss(name, SCALE)) for name in ("linear", "huber"))
    clipped, inliers = R.clip(-SCALE, SCALE), abs(R) <= SCALE
    np.testing.assert_allclose(plain.gradient(), R @ jacobian)
    np.testing.assert_allclose(huber.gradient(), clipped @ jacobian)
    np.testing.assert_allclose(huber.gradient(R / 100), R @ jacobian / 100)
    np.testing.assert_allclose(plain.gauss_newton_matrix(), jacobian.T @ jacobian)
    weights = SCALE / np.maximum(abs(R), SCALE)
    np.testing.assert_allclose(huber.gauss_newton_matrix(), jacobian.T * weights @ jacobian)
    assert plain.residual_variance(3) == pytest.approx(R @ R / 5)
    # Half of the residuals are inliers, so Huber's K is 1 + 3 / 8.
    assert inliers.mean() == 0.5
    assert huber.residual_variance(3) == pytest.approx(clipped @ clipped / 5 * (2 * 11 / 8) ** 2)
