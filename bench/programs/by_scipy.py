import sys

import numpy as np
from scipy.optimize import nnls

job = np.load(sys.argv[1])
A, Z = job["A"], job["Z"]
if len(A) >= 20 * A.shape[1]:  # the Cholesky factor stands for a tall A
    factor = np.linalg.cholesky(A.T @ A)
    A, Z = factor.T.copy(), np.linalg.solve(factor, (Z @ A).T).T.copy()
np.save(sys.argv[2], [nnls(A, z, maxiter=100 * A.shape[1])[0] for z in Z])
