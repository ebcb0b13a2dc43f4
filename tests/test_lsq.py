import itertools
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import gpuproj
from bench import hard_problems, planted, verdicts
from gpuproj._bench import workloads
from tests.reference import assert_feasible, assert_optimal, by_enumeration
from tests.support import METHODS, assert_close, host, matrix_free, scipy_coefficients

pytestmark = pytest.mark.kernels

POINTS, N = 2, 4
SHARED, OWN = "shared", "for each point"
CHOICES = {
    "bounds": (None, SHARED, OWN),
    "total": (None, OWN),
    "weights": (None, SHARED, OWN),
    "ridge": (None, SHARED, OWN),
    "l1": (None, OWN),
    "gaps": (None, OWN),
    "stack": (None, OWN),
}
COMBINATIONS = [dict(zip(CHOICES, values, strict=True)) for values in itertools.product(*CHOICES.values())]


def draw(rng, m, chosen, dtype):
    def values(name, *entry):
        return rng.random((POINTS, *entry) if chosen[name] == OWN else entry)

    A, Z, options = (values("stack", m, N) - 0.3).astype(dtype), (2 * rng.random((POINTS, m))).astype(dtype), {}
    if chosen["bounds"]:
        lower, upper = values("bounds", N) / 8, 0.5 + values("bounds", N)
        upper[..., 0], lower[..., 1], upper[..., 1] = np.inf, 0.125, 0.125
        lower[..., 2:] -= 0 if chosen["l1"] else np.array([0.5, np.inf])
        options["bounds"] = lower, upper
    if chosen["weights"]:
        options["weights"] = 3 * values("weights", m) * (np.arange(m) > 0)
    options |= {name: 0.6 * (name == "total") + values(name) for name in ("total", "ridge", "l1") if chosen[name]}
    if chosen["gaps"]:
        Z[0, 1], options["nan_policy"] = np.nan, "omit"
    return A, Z, options


def check_against_enumeration(fit, A, Z, options, tol):
    assert host(fit.converged).all() and fit.x.dtype == Z.dtype
    for i, z in enumerate(Z.astype(float)):

        def own(value, *entry, i=i):
            return np.broadcast_to(value, (POINTS, *entry))[i].astype(float)

        a, weights = own(A, len(z), N), own(options.get("weights", 1), len(z)) * ~np.isnan(z)
        z, (ridge, l1) = np.nan_to_num(z), (own(options.get(name, 0)) for name in ("ridge", "l1"))
        limits = [own(bound, N) for bound in options.get("bounds", (0, np.inf))]
        limits += [own(options["total"])] if "total" in options else []
        Q, x = a.T * weights @ a + ridge * np.eye(N), host(fit.x)[i]
        assert_feasible(x, *limits)
        error = x - by_enumeration(Q, l1 - weights * z @ a, *limits)
        assert np.hypot(np.linalg.norm(weights**0.5 * (a @ error)), ridge**0.5 * np.linalg.norm(error)) <= tol
        squares = weights @ (a @ x - z) ** 2
        assert host(fit.distance)[i] == pytest.approx(squares**0.5, abs=tol)
        assert host(fit.objective)[i] == pytest.approx(squares / 2 + ridge * (x @ x) / 2 + l1 * x.sum(), abs=tol)


@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-8), ("float32", 1e-4)])
@pytest.mark.parametrize("m", [7, 3], ids=["tall", "wide"])
def test_every_combination_of_options(device, rng, m, dtype, tol):
    for chosen in COMBINATIONS[:: device.size(1, 13)]:
        A, Z, options = draw(rng, m, chosen, dtype)
        copies = pickle.dumps((A, Z, options))
        check_against_enumeration(gpuproj.solve_lsq(device(A), device(Z), **options), A, Z, options, tol)
        assert pickle.dumps((A, Z, options)) == copies


@pytest.mark.parametrize("method", METHODS[1:])
def test_combinations_with_a_named_method(device, rng, method):
    for chosen in COMBINATIONS[:: device.size(7, 97)]:
        A, Z, options = draw(rng, 7, chosen | ({"total": None} if method == "picard" else {}), "float64")
        fit = gpuproj.solve_lsq(device(A), device(Z), method=method, **options)
        check_against_enumeration(fit, A, Z, options, 1e-7)


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, matrix_free])
def test_combinations_in_other_forms(device, rng, form):
    for chosen in COMBINATIONS[:: device.size(6, 62)]:
        A, Z, options = draw(rng, 7, chosen, "float64")
        check_against_enumeration(gpuproj.solve_lsq(form(A), Z, device=device.name, **options), A, Z, options, 1e-8)


def test_combinations_on_dask_points(rng):
    import dask
    import dask.array as da

    for chosen in COMBINATIONS[::11]:
        A, Z, options = draw(rng, 7, chosen, "float64")
        lazy = {name: da.from_array(options[name]) for name in ("weights", "total") if name in options}
        fit = gpuproj.solve_lsq(A, da.from_array(Z, (1, 4)), **options | lazy)
        assert isinstance(fit.x, da.Array) and fit.x.shape == (POINTS, N)
        check_against_enumeration(dask.compute(fit)[0], A, Z, options, 1e-8)


def test_combinations_on_one_small_point(rng):
    for chosen in (
        chosen for chosen in COMBINATIONS if OWN not in (chosen["bounds"], chosen["weights"], chosen["ridge"])
    ):
        A, Z, options = draw(rng, 7, chosen | {"stack": None}, "float64")
        batch = gpuproj.solve_lsq(A, Z, **options)
        one = gpuproj.solve_lsq(
            A, Z[0], **options | {name: options[name][0] for name in ("total", "l1") if name in options}
        )
        for name in ("x", "distance", "objective", "converged"):
            assert_close(1.0 * getattr(one, name), 1.0 * getattr(batch, name)[0])


@pytest.mark.parametrize("cone", hard_problems.CONES)
def test_planted_solutions_in_hard_cones(device, rng, cone):
    for _ in range(device.size(20, 2)):
        chosen = {name for name in ("total", "weights", "gaps", "ridge", "l1") if rng.random() < 0.4}
        A = hard_problems.CONES[cone](*rng.integers(2, 20, 2), rng)
        fit = planted.fit(A * (abs(A).max(axis=0) > 1e-100), chosen, rng.choice(planted.BOUNDS), rng)
        for A in (fit.A, np.stack([fit.A] * 2)):
            result = gpuproj.solve_lsq(device(A), device(fit.z), **fit.options)
            assert result.converged.all()
            assert verdicts.of_fit(fit, np.atleast_2d(host(result.x))[-1]) != verdicts.WRONG


LARGE_OPTIONS = [{"bounds": (-0.3, 0.4)}, {"l1": 0.5, "ridge": 0.1}, {"total": 30, "bounds": (0, 0.5)}]


def assert_fits(fit, A, z, bounds=(0, np.inf), total=None, ridge=0, l1=0, weights=1):
    x = host(fit.x)
    assert fit.converged
    assert_optimal(x, A.T @ (weights * (A @ x - z)) + ridge * x + l1, abs(A.T @ (weights * z)).max(), *bounds, total)


@pytest.mark.parametrize("options", LARGE_OPTIONS, ids=lambda options: next(iter(options)))
@pytest.mark.parametrize(("family", "m", "points"), [("gauss", 600, 1), ("blur", 820, 1), ("gauss", 128, 200)])
def test_the_plans_for_large_problems(family, m, points, options):
    A, Z = workloads.make(family, m, points=points)
    fit = gpuproj.solve_lsq(A, Z, **options)
    assert fit.converged.all() and not fit.method.startswith("active_set")
    assert_fits(gpuproj.LSQResult(fit.x[-1], *[None] * 3, True, None, ""), A, Z[-1], **options)


@pytest.mark.parametrize("options", LARGE_OPTIONS, ids=lambda options: next(iter(options)))
@pytest.mark.parametrize("form", [scipy.sparse.csr_array, matrix_free])
def test_a_large_matrix_is_not_made_dense(device, monkeypatch, rng, form, options):
    monkeypatch.setattr(gpuproj.engine.storage.Storage, "copy_fits", lambda self: False)
    A, z = workloads.make("sparse", device.size(3000, 520))
    weights = rng.uniform(0.5, 2, len(z))
    assert_fits(
        gpuproj.solve_lsq(form(A), z, weights=weights, device=device.name, **options), A, z, weights=weights, **options
    )


def test_a_ridge_below_a_very_wide_matrix_is_not_dense(rng):
    A, z = rng.standard_normal((10, 20_000)), rng.standard_normal(10)
    tracemalloc.start()
    fit = gpuproj.solve_lsq(A, z, ridge=1e3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e8
    assert_fits(fit, A, z, ridge=1e3)


def test_the_distance_keeps_its_digits_with_few_generators(device, rng):
    A, noise = rng.random((200, 6)), 10.0 ** -np.arange(0, 12, 0.25)
    Z = rng.dirichlet(np.ones(6), len(noise)) @ A.T + noise[:, None] * rng.standard_normal((len(noise), 200))
    fit = gpuproj.solve_lsq(device(A), device(Z), total=1)
    expected = np.linalg.norm(host(fit.x) @ A.T - Z, axis=1)
    np.testing.assert_allclose(host(fit.distance), expected, rtol=1e-9, atol=1e-14)


def test_bounds_agree_with_scipy(device, rng):
    A, z, bounds = rng.standard_normal((60, 30)), 5 * rng.standard_normal(60), scipy.optimize.Bounds(-0.5, 0.7)
    assert_close(
        gpuproj.solve_lsq(device(A), device(z), bounds=bounds).x, scipy.optimize.lsq_linear(A, z, (-0.5, 0.7), "bvls").x
    )
    assert_close(gpuproj.solve_lsq(device(A), device(z), bounds=(None, None)).x, np.linalg.lstsq(A, z)[0])


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("bounds", "total"), [((0, 0.1), 1), ((0.1, 1), 1), ((0, 1), 0), ((0, 0.25), 1), ((0, 1e-300), None)]
)
def test_limits_that_leave_little_room(device, rng, bounds, total, dtype):
    A, Z = rng.random((12, 10)).astype(dtype), 9 * rng.random((2, 12)).astype(dtype)
    for points in (Z, Z[0]):
        fit = gpuproj.solve_lsq(device(A), device(points), bounds=bounds, total=total)
        assert fit.converged.all()
        assert_feasible(host(fit.x), *bounds, total)


@pytest.mark.parametrize("method", ["auto", "picard2", "newton"])
def test_a_zero_generator_takes_its_share_of_the_sum(device, rng, method):
    A = np.column_stack([1e-9 * rng.random((8, 3)), np.zeros(8)])
    assert_close(
        gpuproj.solve_lsq(device(A), device(A @ [0.1, 0.2, 0.3, 0]), total=1, method=method).x,
        [0.1, 0.2, 0.3, 0.4],
        1e-6,
    )


@pytest.mark.parametrize("quickest", [0.2, 0.05])
@pytest.mark.parametrize("upper", [np.inf, 0.5])
def test_a_sum_over_decays_that_have_all_but_vanished(device, rng, quickest, upper):
    A = np.exp(-10 * np.arange(1, 33)[:, None] / np.geomspace(quickest, 2000, 6))
    Z = rng.dirichlet(np.full(6, 0.1), 8) @ A.T + 0.01 * rng.standard_normal((8, 32))
    fit = gpuproj.solve_lsq(device(A), device(Z), bounds=(0, upper), total=1)
    assert fit.converged.all()
    for x, z in zip(host(fit.x), Z, strict=True):
        assert_optimal(x, (A @ x - z) @ A, 1, 0, upper, 1, tol=1e-10)


@pytest.mark.parametrize("for_z", [2.0**-565, 1.0, 2.0**565])
@pytest.mark.parametrize("stacked", [False, True])
def test_extreme_scales(device, rng, for_z, stacked):
    A, z = rng.random((6, 4)), rng.random(6)
    for_A, expected = for_z if for_z != 1 else 2.0**565, by_enumeration(A.T @ A, -z @ A, 0.1, 0.4, 1)
    unit = for_z / for_A
    given = np.stack([A] * 2) * for_A if stacked else A * for_A
    fit = gpuproj.solve_lsq(device(given), device(z * for_z), bounds=(0.1 * unit, 0.4 * unit), total=unit)
    assert_close(np.atleast_2d(host(fit.x))[-1] / unit, expected)


def test_a_point_of_zeros_is_still_moved_by_its_limits(device, rng):
    A = rng.random((6, 4))
    assert_close(
        gpuproj.solve_lsq(device(A), device(np.zeros(6)), total=2).x, by_enumeration(A.T @ A, np.zeros(4), total=2)
    )


@pytest.mark.parametrize("stacked", [False, True])
def test_an_unfinished_fit_is_feasible_and_can_be_carried_on(device, rng, stacked):
    A, Z, limits = (
        rng.random((3, 30, 20) if stacked else (30, 20)),
        rng.random((3, 30)),
        {"bounds": (0, 0.2), "total": 1},
    )
    with pytest.warns(gpuproj.ConvergenceWarning, match="max_iter"):
        early = gpuproj.solve_lsq(device(A), device(Z), max_iter=2, **limits)
    assert_feasible(host(early.x), 0, 0.2, 1)
    fit = gpuproj.solve_lsq(device(A), device(Z), x0=early, **limits)
    assert fit.converged.all() and not gpuproj.solve_lsq(device(A), device(Z), x0=fit, **limits).iterations.any()


@pytest.mark.parametrize("policy", ["omit", "propagate"])
@pytest.mark.parametrize("masked", [False, True])
def test_gaps(device, rng, policy, masked):
    A, Z = rng.random((6, 3)), rng.random((2, 2, 6))
    Z[0, 1, 2], Z[1, 0] = np.nan, np.nan
    given = np.ma.array(np.nan_to_num(Z, nan=7), mask=np.isnan(Z)) if masked else device(Z)
    fit = gpuproj.solve_lsq(A, given, nan_policy=policy, device=device.name)
    assert host(fit.converged).tolist() == [[True, policy == "omit"], [False, True]]
    assert np.array_equal(np.isnan(host(fit.x)).all(axis=-1), ~host(fit.converged)) and np.isnan(
        host(fit.distance)[1, 0]
    )
    assert_close(fit.x[1, 1], scipy_coefficients(A, Z[1, 1])[0])
    if policy == "omit":
        assert_close(fit.x[0, 1], scipy_coefficients(np.delete(A, 2, 0), np.delete(Z[0, 1], 2))[0])
    assert gpuproj.solve_lsq(A, given, nan_policy=policy, x0=fit).converged.sum() == fit.converged.sum()


def test_a_point_with_only_weightless_entries_left_has_no_data(rng):
    fit = gpuproj.solve_lsq(rng.random((3, 2)), [np.nan, 1, 2], weights=[1, 0, 0], nan_policy="omit")
    assert np.isnan(fit.x).all() and not fit.converged


def test_every_argument_broadcasts(device, rng):
    A, z, ridge = rng.random((2, 1, 6, 3)), rng.random(6), np.array([0, 0.1, 10])
    fit = gpuproj.solve_lsq(device(A), device(z), ridge=ridge, bounds=(0, [[[0.3]], [[9]]]))
    assert fit.x.shape == (2, 3, 3)
    for i, j in np.ndindex(2, 3):
        a = A[i, 0]
        assert_close(fit.x[i, j], by_enumeration(a.T @ a + ridge[j] * np.eye(3), -z @ a, 0, [0.3, 9][i]))


@pytest.mark.parametrize("shape", [(0, 5, 3), (2, 0, 3), (2, 5, 0)])
@pytest.mark.parametrize("stacked", [False, True])
def test_empty_problems(device, shape, stacked):
    k, m, n = shape
    A = np.ones(shape if stacked else (m, n))
    fit = gpuproj.solve_lsq(device(A), device(np.ones((k, m))), bounds=(1, 2), weights=np.ones((k, m)))
    assert fit.x.shape == (k, n) and (fit.x == 1).all() and fit.converged.all()


def test_weights_for_each_point_do_not_build_a_stack(rng):
    A, Z = rng.random((100, 40)), rng.random((5000, 100))
    gpuproj.solve_lsq(A, Z[:2], weights=Z[:2])
    tracemalloc.start()
    fit = gpuproj.solve_lsq(A, Z, weights=Z)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.converged.all() and peak < len(Z) * A.nbytes / 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": ([0, 2, 3], 1)}, r"bounds has lower above upper, first at index \[1\]: bounds\[0\]\[1\] = 2.0"),
        ({"bounds": (0, [[1, 1, 1], [1, 1, -1]])}, r"first at index \[1, 2\].*bounds\[1\]\[1, 2\] = -1.0"),
        ({"bounds": (0, [1, np.nan, 1])}, r"bounds\[1\]\[1\] = nan"),
        ({"bounds": (np.inf, np.inf)}, r"bounds\[0\] = inf"),
        ({"bounds": [(0, 1)] * 3}, "bounds must be a pair"),
        ({"bounds": (np.zeros(4), 1)}, r"bounds\[0\] has shape \(4,\).*axis 0"),
        ({"total": [1, -1]}, r"total\[1\] = -1.0 is ruled out by the bounds.*lower bounds sum to 0"),
        ({"total": 4, "bounds": (0, 1)}, "total = 4.0 is ruled out by the bounds: the upper bounds sum to 3"),
        ({"total": np.nan}, "total contains NaN"),
        ({"total": [1, 1, 1]}, r"total has shape \(3,\), which does not broadcast.*axis 0"),
        ({"total": 1, "method": "picard"}, "cannot keep to a total"),
        ({"weights": [1, 1, -2, 1]}, r"weights must not be negative, but weights\[2\] = -2.0"),
        ({"weights": [1, np.inf, 1, 1]}, r"weights contains NaN or infinity, first at weights\[1\]"),
        ({"weights": [1, 1, 1]}, "weights has shape"),
        ({"ridge": [0, -1]}, r"ridge must not be negative, but ridge\[1\]"),
        ({"ridge": -1.0}, "ridge must not be negative"),
        ({"l1": -1.0}, "l1 must not be negative"),
        ({"l1": 1.0, "bounds": (np.array([0, 0, -1]), 1)}, r"l1 needs lower bounds.*bounds\[0\]\[2\] = -1.0"),
        ({"nan_policy": "skip"}, "nan_policy must be one of"),
    ],
)
def test_bad_options_are_explained(device, options, message):
    for z in (np.ones((2, 4)), np.ones(4)) if "(3,), which" not in message.replace("\\", "") else (np.ones((2, 4)),):
        with pytest.raises(ValueError, match=message):
            gpuproj.solve_lsq(device(np.eye(4, 3)), device(z), **options)


@pytest.mark.parametrize("options", [{}, {"weights": np.ones((3, 4))}, {"ridge": 1, "total": 1}, {"method": "newton"}])
def test_a_bad_entry_is_found(device, options):
    A, Z = np.ones((3, 4, 2)), np.ones((3, 4))
    A[2, 1, 0], Z[1, 3] = np.nan, np.inf
    for matrix, points, policy, message in [
        (A, np.ones((3, 4)), "raise", r"A\[2, 1, 0\]"),
        (A[2], np.ones((3, 4)), "omit", r"A\[1, 0\]"),
        (A[0], Z, "raise", r"z\[1, 3\]"),
        (A[0], Z, "omit", r"z\[1, 3\] is inf"),
        (A[:2], Z, "raise", "A has shape .* does not broadcast"),
    ]:
        with pytest.raises(ValueError, match=message):
            gpuproj.solve_lsq(device(matrix), device(points), nan_policy=policy, **options)


def test_dask_points_broadcast_and_stay_lazy(rng):
    import dask.array as da

    A, Z, ridge, weights = rng.random((6, 3)), rng.random((5, 6)), np.array([[0.0], [1]]), rng.random(6)
    Z[3] = np.nan
    options = {"ridge": ridge, "nan_policy": "omit", "bounds": (0, rng.random((5, 3)))}
    fit = gpuproj.solve_lsq(A, da.from_array(Z, 2), weights=da.from_array(weights, 2), **options)
    expected = gpuproj.solve_lsq(A, Z, weights=weights, **options)
    A[...] = ridge[...] = 0  # the lazy result has its own copies
    assert fit.x.chunks == ((2,), (2, 2, 1), (3,))
    np.testing.assert_allclose(fit.x.compute(), expected.x, atol=1e-12)
    with pytest.raises(ValueError, match="ridge must not be negative"):
        gpuproj.solve_lsq(A, da.from_array(Z), ridge=-1)
