import os
import sys

import numpy as np
import spams

job = np.load(sys.argv[1])
A, Z, threads = job["A"], job["Z"], len(os.sched_getaffinity(0))
if "total" in job:
    found = spams.decompSimplex(Z.T, np.asfortranarray(A), True, threads).toarray().T
else:
    if len(A) >= 20 * A.shape[1]:  # the Cholesky factor stands for a tall A
        factor = np.linalg.cholesky(A.T @ A)
        A, Z = factor.T, np.linalg.solve(factor, (Z @ A).T).T
    lengths, sizes = np.linalg.norm(A, axis=0), np.linalg.norm(Z, axis=1, keepdims=True)
    options = {"lambda1": 1e-12, "pos": True, "cholesky": True, "max_length_path": 50 * A.shape[1]}
    unit = spams.lasso(
        np.asfortranarray((Z / sizes).T), D=np.asfortranarray(A / lengths), numThreads=threads, **options
    )
    found = unit.toarray().T / lengths * sizes
np.save(sys.argv[2], found)
