import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import gpuproj
from gpuproj._bench import workloads
from tests.support import assert_close, scipy_coefficients

plt.switch_backend("agg")


def lines(ax):
    ax.figure.canvas.draw()
    plt.close(ax.figure)
    return {line.get_label().split(",")[0]: line for line in ax.lines}


def test_the_errors_lie_under_the_paper_s_bounds(device):
    drawn = lines(gpuproj.plot.convergence(*map(device, workloads.make("paper", 20))))
    for method, bound in (("picard", "picard bound (11)"), ("picard2", "picard2 bound (16)")):
        errors = drawn[method].get_ydata()
        assert (errors <= drawn[bound].get_ydata() + 1e-14).all() and errors[-1] < 1e-13


def test_no_bound_is_drawn_where_none_holds():
    assert set(lines(gpuproj.plot.convergence(*workloads.make("uniform", 20), "picard"))) == {"picard"}


def test_the_tuned_methods():
    drawn = lines(gpuproj.plot.convergence(*workloads.make("gauss", 20), ["picard", "newton"], steps=15, tuned=True))
    assert len(drawn["picard"].get_ydata()) == 15 and drawn["newton"].get_ydata()[-1] < 1e-12


@pytest.mark.parametrize("m", [2, 3])
def test_a_cone_shows_the_projections(rng, m):
    A, Z = rng.random((m, 3)), rng.standard_normal((5, m))
    line = lines(gpuproj.plot.cone(A, Z))["projections"]
    assert_close(np.transpose(line.get_data_3d() if m == 3 else line.get_data()), scipy_coefficients(A, Z) @ A.T)


def test_other_dimensions_are_refused():
    with pytest.raises(ValueError, match="2 or 3 rows"):
        gpuproj.plot.cone(np.eye(4))


def test_labelled_points_are_drawn_in_the_order_of_a():
    A, z = pd.DataFrame([[1.0, 1], [0, 1]], ["u", "v"]), pd.Series({"v": 3.0, "u": 1.0})
    (points,) = (line for line in gpuproj.plot.cone(A, z).lines if line.get_label() == "points")
    assert points.get_xydata().tolist() == [[1, 3]]
