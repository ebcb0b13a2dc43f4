"""Random hard problems against scipy.optimize.nnls. It fails if any answer is wrong and yet marked converged."""

from __future__ import annotations

import argparse
import sys
import warnings
from collections import Counter
from fractions import Fraction

import numpy as np
import scipy.optimize

import gpuproj
from gpuproj._bench.workloads import error

from . import hard_problems

OUTCOMES = ("right", "wrong", "unconverged", "last resort", "SciPy wrong", "SciPy gave up")


def _exact_square_distance(A: np.ndarray, x: np.ndarray, z: np.ndarray) -> Fraction:
    used = [(j, Fraction(value)) for j, value in enumerate(x) if value]
    return sum(
        (
            (sum(Fraction(row[j]) * value for j, value in used) - Fraction(zi)) ** 2
            for row, zi in zip(A, z, strict=True)
        ),
        Fraction(),
    )


def judge(A: np.ndarray, z: np.ndarray, x: np.ndarray) -> str:
    """Where the two differ, the one that is nearer to z, in exact arithmetic, has it."""
    try:
        reference = scipy.optimize.nnls(A, z, maxiter=1000 * A.shape[1])[0]
    except RuntimeError:
        return "SciPy gave up"
    gap = error(A, z, x, reference)
    if gap <= 1e-8:
        return "right"
    nearer = np.isfinite(gap) and _exact_square_distance(A, x, z) < _exact_square_distance(A, reference, z)
    return "SciPy wrong" if nearer else "wrong"


def run(problems: int, largest: int, seed: int, method: str = "auto", device: str | None = None) -> Counter[str]:
    counts: Counter[str] = Counter(dict.fromkeys(OUTCOMES, 0))
    done = 0
    while done < problems:
        rng = np.random.default_rng([seed, done])
        m, n = np.exp(rng.uniform(0, np.log(largest), 2)).round().astype(int)
        kind = rng.choice(list(hard_problems.CONES))
        A = hard_problems.CONES[kind](m, n, rng)
        Z = np.array(
            [hard_problems.point(name, A, rng) for name in rng.choice(hard_problems.POINTS, rng.choice([1, 1, 1, 3]))]
        )
        # SciPy gets the problem before it is scaled by powers of two, which it would not always survive.
        for_generators, for_z = hard_problems.scale_factors(rng.choice(hard_problems.SCALES), n, rng)
        with warnings.catch_warnings(action="ignore", category=gpuproj.ConvergenceWarning):
            result = gpuproj.project(
                A * for_generators, (Z[0] if len(Z) == 1 else Z) * for_z, method=method, device=device
            )
        answers = np.atleast_2d(result.coefficients) / for_z * for_generators
        for z, x, converged in zip(Z, answers, np.atleast_1d(result.converged), strict=True):
            outcome = judge(A, z, x) if converged else "unconverged"
            counts[outcome] += 1
            if outcome in ("wrong", "unconverged"):
                print(f"{outcome}: seed {seed}, problem {done}, {kind}, {m} x {n}, {result.method}", flush=True)
        counts["last resort"] += result.method.endswith("qr")
        done += 1
    return counts


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=100_000)
    parser.add_argument("--largest", type=int, default=120, help="the most rows and generators")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--device")
    arguments = parser.parse_args()
    counts = run(**vars(arguments))
    print(f"{arguments.problems} problems of one or three points. The last resort, our own QR, is counted by problem.")
    print(*(f"{outcome}: {count}" for outcome, count in counts.items()), sep="\n")
    return int(counts["wrong"] > 0)


if __name__ == "__main__":
    sys.exit(main())
