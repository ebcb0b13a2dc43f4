"""Labelled data is matched by its labels or refused. SciPy, on plain arrays in A's order, gives the right answers."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import xarray as xr

import gpuproj
from tests.support import assert_close, scipy_coefficients

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GENES, TYPES, SAMPLES, SHUFFLE = ["TP53", "EGFR", "CD4", "CD8A", "MYC"], ["B", "T", "NK"], ["s1", "s2"], [4, 2, 0, 1, 3]
A = pd.DataFrame(np.random.default_rng(0).random((5, 3)), GENES, TYPES)
Z = pd.DataFrame(np.random.default_rng(1).random((2, 5)), SAMPLES, GENES)
X = scipy_coefficients(A.values, Z.values)
CALLS = {
    "project": lambda A, Z: gpuproj.project(A, Z).coefficients,
    "one point": lambda A, Z: np.array([gpuproj.project(A, Z.iloc[i]).coefficients for i in range(2)]),
    "nnls": lambda A, Z: gpuproj.nnls(A, Z.T)[0].T,
    "nnls of a Series": lambda A, Z: np.array([gpuproj.nnls(A, Z.iloc[i])[0] for i in range(2)]),
    "cone": lambda A, Z: gpuproj.Cone(A).project(Z).coefficients,
    "stored cone": lambda A, Z: pickle.loads(pickle.dumps(gpuproj.Cone(A).polar().polar())).project(Z).coefficients,
    "solve_lsq": lambda A, Z: gpuproj.solve_lsq(A, Z).x.values,
    "xarray": lambda A, Z: gpuproj.project(xr.DataArray(A), xr.DataArray(Z)).coefficients,
    "pandas and xarray": lambda A, Z: gpuproj.solve_lsq(A, xr.DataArray(Z)).x.values,
}
calls = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def relabelled(rows, coordinates, order=SHUFFLE):
    return A.set_axis(rows), Z.set_axis(coordinates, axis=1).iloc[:, order]


@calls
def test_the_same_labels_in_another_order(call):
    found = call(A, Z.iloc[:, SHUFFLE])
    assert type(found) is np.ndarray
    assert_close(found, X)


DAYS = pd.date_range("2024-01-01", periods=5)


@pytest.mark.parametrize(
    ("rows", "coordinates"),
    [
        (range(400, 650, 50), ["400.0", "4.5e2", " 500", "550.", "600"]),
        (np.float32([0.1, 0.2, 0.3, 0.4, 0.5]), [0.1, 0.2, 0.3, 0.4, 0.5]),
        ([2**60 + i for i in range(5)], [str(2**60 + i) for i in range(5)]),
        (range(1, 6), range(1, 6)),
        (GENES, [gene.lower() for gene in GENES]),
        (["a", "A", "1e1", "10", "b"], ["a", "A", "1e1", "10", "b"]),
        (DAYS.as_unit("s"), DAYS.as_unit("ns")),
        (pd.MultiIndex.from_arrays([list("aabbc"), [1, 2, 1, 2, 1]]),) * 2,
    ],
    ids=["numerals", "float32", "long integers", "from one", "case", "near twins", "dates", "two levels"],
)
def test_kinds_of_labels(rows, coordinates):
    assert_close(gpuproj.project(*relabelled(rows, coordinates)).coefficients, X)


@pytest.mark.parametrize(
    ("rows", "coordinates"),
    [(range(5), GENES), (GENES, range(5)), (SHUFFLE, range(5)), (list("aabcd"), list("aabcd"))],
)
def test_default_indexes_and_equal_labels_go_by_position_in_silence(rows, coordinates):
    assert_close(gpuproj.project(*relabelled(rows, coordinates, range(5))).coefficients, X)


@calls
@pytest.mark.parametrize("coordinates", [list("vwxyz"), ["p53", *GENES[1:]]])
def test_labels_that_differ_but_contradict_nothing_go_by_position_with_a_warning(call, coordinates):
    with pytest.warns(UserWarning, match="'TP53'.* only in the rows of A.*by position") as caught:
        assert_close(call(*relabelled(GENES, coordinates, range(5))), X)
    assert caught[0].filename == __file__


@calls
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (relabelled(GENES, ["p53", *GENES[1:]]), "'TP53' only in the rows of A; 'p53' only in [zb]"),
        (relabelled(list("aabcd"), list("aabcd")), "'a' more than once"),
        ((A, Z.assign(KRAS=1.0)), "'KRAS' only in [zb]"),
        ((A, Z.drop(columns="CD4")), "'CD4' only in the rows of A"),
    ],
    ids=["alias", "duplicate", "extra", "missing"],
)
def test_labels_that_contradict_the_positions_are_refused(call, arguments, message):
    with pytest.raises(ValueError, match=message):
        call(*arguments)


def test_an_index_with_a_name_is_no_default():
    bands = pd.RangeIndex(5, name="band")
    assert_close(gpuproj.project(*relabelled(bands, bands)).coefficients, X)


def test_a_square_table_that_is_transposed_is_refused():
    with pytest.raises(ValueError, match="z looks transposed"):
        gpuproj.project(A, pd.DataFrame(np.eye(5), GENES, list("vwxyz")))


@pytest.mark.parametrize("project", [gpuproj.project, lambda A, Z: gpuproj.Cone(A).project(Z)])
def test_point_and_polar_are_in_the_order_of_z(project):
    shuffled = Z.iloc[:, SHUFFLE]
    result = project(A, shuffled)
    assert_close(result.point, (X @ A.values.T)[:, SHUFFLE])
    assert_close(result.point + result.polar, shuffled.values)


def test_the_other_functions_that_take_points():
    inside, z = pd.DataFrame(X @ A.values.T, SAMPLES, GENES).iloc[:, SHUFFLE], Z.iloc[0]
    assert gpuproj.Cone(A).contains(inside).all() and not gpuproj.Cone(A.values).contains(inside).any()
    steps = (next(gpuproj.paper.iterates(A, point, "picard2")) for point in (z.iloc[SHUFFLE], z.values))
    assert_close(*steps)
    weights = Z.iloc[1]
    expected = scipy.optimize.isotonic_regression(z.values, weights=weights.values).x
    assert_close(gpuproj.isotonic_regression(z, weights.iloc[SHUFFLE]).x, expected)


def test_a_qp_follows_the_columns_of_q():
    Q, b, upper = A.T @ A, -Z @ A, pd.Series([0.1, 0.2, 5], TYPES)
    expected = [scipy.optimize.lsq_linear(A.values, z, (0, upper.values), "bvls").x for z in Z.values]
    assert_close(gpuproj.solve_qp(Q.iloc[[1, 2, 0]], b.iloc[:, ::-1], bounds=(0, upper.iloc[[2, 0, 1]])).x, expected)
    assert_close(gpuproj.solve_lcp(Q, b.iloc[:, ::-1], x0=X).x, X)
    with pytest.raises(ValueError, match=r"bounds\[1\] has no labels"):
        gpuproj.solve_qp(Q, b.iloc[:, ::-1], bounds=(0, upper.values))


def test_x_keeps_the_labels_of_pandas():
    pd.testing.assert_frame_equal(gpuproj.solve_lsq(A, Z).x, pd.DataFrame(X, SAMPLES, TYPES))
    pd.testing.assert_frame_equal(gpuproj.solve_lsq(A.values, Z).x, pd.DataFrame(X, SAMPLES))
    pd.testing.assert_series_equal(gpuproj.solve_lsq(A, Z.iloc[1]).x, pd.Series(X[1], TYPES, name="s2"))
    assert type(gpuproj.solve_lsq(A, Z.values).x) is np.ndarray
    assert gpuproj.solve_lsq(A, Z.iloc[0], l1=[0, 1]).x.shape == (2, 3)


def test_every_option_is_matched(rng):
    weights, upper = pd.DataFrame(rng.random((2, 5)), SAMPLES, GENES), pd.Series([0.3, 0.4, 5], TYPES)
    total, ridge = pd.Series([1.0, 2], SAMPLES), pd.Series([0.1, 3], SAMPLES)
    plain = {"weights": weights.values, "bounds": (0, upper.values), "total": total.values, "ridge": ridge.values}
    turned = {
        "weights": weights.iloc[::-1, ::-1],
        "bounds": (0, upper[::-1]),
        "total": total[::-1],
        "ridge": ridge[::-1],
    }
    found = gpuproj.solve_lsq(A, Z.iloc[:, SHUFFLE], **turned)
    assert_close(found.x.values, gpuproj.solve_lsq(A.values, Z.values, **plain).x)
    assert_close(gpuproj.solve_lsq(A.values, Z, **turned | {"bounds": plain["bounds"]}).x.values, found.x.values)
    start = gpuproj.solve_lsq(A, Z).x.iloc[::-1, ::-1]
    assert not gpuproj.solve_lsq(A, Z, x0=start).iterations.any()


def test_weights_without_labels_are_refused_if_they_could_follow_either_order():
    with pytest.raises(ValueError, match="weights has no labels"):
        gpuproj.solve_lsq(A, Z.iloc[:, SHUFFLE], weights=np.arange(5))
    assert_close(gpuproj.solve_lsq(A, Z.iloc[:, SHUFFLE], weights=2).x.values, X)


@pytest.fixture
def image(rng):
    """Return spectra, a cube whose axes all have one length, and its coefficients."""
    bands = {"band": [400, 450, 500, 550]}
    spectra = xr.DataArray(rng.random((4, 3)), bands | {"mineral": TYPES}).assign_coords(hard=("mineral", [1, 2, 3]))
    cube = xr.DataArray(rng.random((4, 4, 4)), {"y": [3, 2, 1, 0], "x": [5, 6, 7, 8]} | bands)
    cube = cube.assign_coords(latitude=(("y", "x"), rng.random((4, 4))), width=("band", [1, 1, 2, 2]), year=2020)
    x = scipy_coefficients(spectra.values, cube.values).reshape(4, 4, 3)
    expected = xr.DataArray(x, dims=("y", "x", "mineral")).assign_coords(cube.isel(band=0, drop=True).coords)
    return spectra, cube, expected.assign_coords(spectra.isel(band=0, drop=True).coords)


@pytest.mark.parametrize("dims", [("band", "y", "x"), ("y", "band", "x"), ("y", "x", "band")])
@pytest.mark.parametrize("turned", [False, True])
def test_a_data_array_is_matched_by_the_dimension_that_it_shares(image, dims, turned):
    spectra, cube, expected = image
    found = gpuproj.solve_lsq(spectra.T if turned else spectra, cube.isel(band=[2, 0, 3, 1]).transpose(*dims))
    xr.testing.assert_allclose(found.x, expected)


def test_a_frame_s_index_names_that_dimension_too(image):
    spectra, cube, expected = image
    found = gpuproj.solve_lsq(spectra.to_pandas(), cube.transpose("band", ...))
    xr.testing.assert_allclose(found.x, expected.drop_vars("hard"))
    assert gpuproj.solve_lsq(spectra.values, cube).x.dims == ("y", "x", "generator")


def test_options_and_stacks_broadcast_by_dimension(image, rng):
    spectra, cube, _ = image
    stack = (spectra * xr.DataArray(rng.uniform(1, 2, (4, 4)), {"x": cube.x, "band": cube.band})).transpose("x", ...)
    total, weights, upper = cube.y + 1.0, cube + 1, xr.DataArray([1, 2, 3], {"mineral": TYPES})
    ridge = xr.DataArray([0, 1], {"penalty": ["none", "some"]})
    found = gpuproj.solve_lsq(
        stack.isel(x=[1, 0, 3, 2]),
        cube.transpose("band", "y", "x"),
        total=total[::-1],
        weights=weights.T,
        bounds=(0, upper[::-1]),
        ridge=ridge,
    )
    plain = {"total": total.values[:, None], "weights": weights.values, "ridge": ridge.values[:, None, None]}
    assert found.x.dims == ("penalty", "y", "x", "mineral") and list(found.x.penalty) == ["none", "some"]
    assert_close(found.x.values, gpuproj.solve_lsq(stack.values, cube.values, bounds=(0, upper.values), **plain).x)


def test_a_stack_whose_rows_cannot_be_told_is_refused(image):
    spectra, cube, _ = image
    with pytest.raises(ValueError, match="its rows and generators must be last"):
        gpuproj.solve_lsq((spectra * cube.x).transpose("mineral", ...), cube)


def test_a_lazy_data_array_stays_lazy(image):
    spectra, cube, expected = image
    blocks_read = []
    lazy = cube.isel(band=[2, 0, 3, 1]).transpose("band", ...).chunk(y=2, band=2)
    noting = lazy.data.map_blocks(lambda block: blocks_read.append(1) or block, meta=lazy.data._meta)
    found = gpuproj.solve_lsq(spectra, lazy.copy(data=noting), weights=xr.ones_like(lazy))
    assert isinstance(found.x.data, da.Array) and not blocks_read
    xr.testing.assert_allclose(found.x.compute(), expected)
    assert type(gpuproj.project(spectra, cube.chunk(y=2)).coefficients) is np.ndarray


def test_a_data_array_stays_on_its_device(device, image):
    spectra, cube, expected = image
    found = gpuproj.solve_lsq(spectra, cube.isel(band=[2, 0, 3, 1]).pipe(lambda z: z.copy(data=device(z.values)))).x
    assert isinstance(found.data, device.xp.ndarray)
    assert_close(found.data, expected.values)
