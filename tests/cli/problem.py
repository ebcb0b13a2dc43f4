"""A small problem and its answer. The fixture `run` saves it as A.npy and Z.npy."""

import numpy as np

from tests.support import scipy_coefficients

A = np.random.default_rng(0).random((4, 3))
Z = np.random.default_rng(1).standard_normal((5, 4))
X = scipy_coefficients(A, Z)
