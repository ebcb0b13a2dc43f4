import sys

import daqp
import numpy as np

UNBOUNDED, EQUALITY = 1e30, 5

job = np.load(sys.argv[1])
A, Z, sums = job["A"], job["Z"], [float(job["total"])] if "total" in job else []
(m, n), model, found = A.shape, daqp.Model(), []
model.settings = {"primal_tol": 1e-10, "dual_tol": 1e-12, "progress_tol": 1e-30, "cycle_tol": 1000}
if m >= n:
    kinds = np.array([0] * n + [EQUALITY] * len(sums), np.intc)
    upper, lower = np.array([UNBOUNDED] * n + sums), np.array([0.0] * n + sums)
    model.setup(A.T @ A, np.zeros(n), np.ones((len(sums), n)), upper, lower, kinds)
    for b in -(Z @ A):
        model.update(f=b)
        found.append(model.solve()[0])
else:  # x is the multipliers of the projection onto the polar cone
    lengths, sizes = np.linalg.norm(A, axis=0), np.linalg.norm(Z, axis=1, keepdims=True)
    model.setup(
        np.eye(m), np.zeros(m), (A / lengths).T.copy(), np.zeros(n), np.full(n, -UNBOUNDED), np.zeros(n, np.intc)
    )
    for b in -Z / sizes:
        model.update(f=b)
        found.append(model.solve()[3]["lam"])
    found = list(found / lengths * sizes)
np.save(sys.argv[2], found)
