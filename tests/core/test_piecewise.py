import jax
import numpy as np
from scipy.linalg import expm

from jaxmsm.core.piecewise import exponential


def exponentials(generators):
    with jax.enable_x64(True):
        return np.moveaxis(np.asarray(exponential(np.moveaxis(generators, 0, -1))), -1, 0)


def test_the_exponential_equals_scipy_from_tiny_hazards_to_huge_ones():
    rng = np.random.default_rng(0)
    generators = rng.exponential(size=(14, 3, 3)) * 10.0 ** np.arange(-10, 4)[:, None, None]
    generators -= generators.sum(axis=2)[:, :, None] * np.eye(3)
    np.testing.assert_allclose(exponentials(generators), expm(generators), rtol=1e-9)


def test_a_tiny_chance_of_staying_keeps_its_digits():
    hazards = np.linspace(20, 280, 14)
    generators = hazards[:, None, None] * np.array([[-1, 1, 0], [0, 0, 0], [0, 0, 0.0]])
    np.testing.assert_allclose(np.log(exponentials(generators)[:, 0, 0]), -hazards, rtol=1e-9)
