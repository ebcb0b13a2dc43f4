"""Columns of numbers that stand among the labels, as the start and end of a region do."""

import re

import numpy as np
import pandas as pd
import pytest

from tests.support import assert_close

REGIONS = pd.DataFrame(
    {
        "chr": ["chr1"] * 3 + ["chr2"] * 3,
        "start": [100, 900, 400, 100, 700, 250],
        "end": [180, 990, 460, 180, 790, 300],
        "gene": ["a", "a", "b", "c", "c", "d"],
    }
)
COUNTS = pd.DataFrame(np.random.default_rng(0).integers(1, 50, (6, 3)), columns=["g1", "g2", "g3"])
X = np.array([[1, 2, 3], [2, 0, 1]])
WITHIN_CHROMOSOMES = [1, 0, 2, 4, 3, 5]

LABELS = {
    "between words": REGIONS,
    "after the last word": REGIONS[["chr", "start", "end"]],
    "numbered chromosomes": REGIONS.assign(chr=[1, 1, 1, 2, 2, 2])[["chr", "start", "end"]],
    "some numbered chromosomes": REGIONS.assign(chr=[*"111XXX"])[["chr", "start", "end"]],
    "variants": REGIONS.set_axis(["CHROM", "POS", "n", "REF"], axis=1)[["CHROM", "POS"]],
    "with a length": REGIONS.assign(strand="+ve", Length=REGIONS.end - REGIONS.start),
}
UNNAMED = REGIONS.set_axis(list("uvwx"), axis=1)


def tables(labels, scale):
    a = COUNTS * scale
    points = pd.DataFrame(a.values @ X.T, columns=["s1", "s2"])
    return labels.join(a), labels.join(points).iloc[WITHIN_CHROMOSOMES]


def saved(frames, **options):
    return [frame.to_csv(index=False, **options) for frame in frames]


@pytest.mark.parametrize("scale", [1, 0.125], ids=["counts", "fractions"])
@pytest.mark.parametrize("case", LABELS)
def test_regions(solve, case, scale):
    found, said = solve(*saved(tables(LABELS[case], scale)))
    assert_close(found, X)
    assert not said


def test_a_region_behind_the_data(solve):
    a, points = tables(REGIONS, 1)
    found, said = solve(*saved([a, points[["s1", "s2", "gene", "end", "start", "chr"]]]))
    assert_close(found, X)
    assert not said


@pytest.mark.parametrize("columns", ["uvwx", "uvw", "vwx"])
@pytest.mark.parametrize("options", [{}, {"header": False}, {"sep": ";", "decimal": ","}], ids=str)
def test_whole_numbers_beside_fractions_need_no_names(solve, columns, options):
    found, said = solve(*saved(tables(UNNAMED[list(columns)], 0.125), **options))
    assert_close(found, X)
    assert not said


def test_parquet(run):
    for name, frame in zip("AZ", tables(REGIONS, 1), strict=True):
        frame.to_parquet(f"{name}.parquet", index=False)
    assert not run("A.parquet Z.parquet -o out.npy --write coefficients -q")
    assert_close(np.load("out.npy"), X)


def test_a_late_chromosome_without_a_number(solve):
    count = 3000
    labels = pd.DataFrame({"chr": ["1"] * (count - 1) + ["X"], "pos": [*range(1, count), 1]})
    a = pd.DataFrame(np.random.default_rng(0).integers(0, 9, (count, 3)), columns=list("abc"))
    points = labels.join(pd.DataFrame(a.values @ X.T, columns=["s1", "s2"]))[::-1]
    assert_close(solve(*saved([labels.join(a), points]))[0], X)


def test_where_both_readings_fit_the_warning_has_the_option_for_each(solve):
    a, points = tables(UNNAMED, 1)
    a, points = a.to_csv(index=False), points.sort_index()[["s1", "s2"]].to_csv(index=False)
    found, said = solve(a, points)
    assert_close(found, X)
    as_labels, as_data = re.findall(r"--a-label-columns [\d,]+\d", said)
    assert_close(solve(a, points, as_labels)[0], X)
    found, said = solve(a, points, as_data)
    assert found.shape == (2, 5) and "among" not in said


def test_data_between_labels_stay_data(solve):
    a, points = tables(REGIONS[["gene"]].assign(gene=list("abcdef")), 0.125)
    found, said = solve(*saved([a.assign(remark="none yet"), points]))
    assert_close(found, X)
    assert not said
    found, said = solve(*saved([a.assign(remark="none yet")[["gene", "g1", "g2", "remark", "g3"]], points]))
    assert_close(found, X)
    assert "were read as data" in said


@pytest.mark.parametrize("is_data", [False, True])
def test_the_shape_of_a_settles_it_for_points_in_rows(solve, is_data):
    a = COUNTS / 8
    points = pd.DataFrame(X @ a.values.T, ["s1", "s2"], list("abcdef"))
    points.insert(1 if is_data else 0, "group", ["ctl", "trt"])
    if not is_data:
        points.insert(0, "weight", [61.5, 80.25])
    found, said = solve(a.to_csv(index=False), points)
    assert_close(found, X)
    assert not said


def test_a_reading_that_fits_the_other_way_is_pointed_out(solve):
    points = "name,a,group,b,c\np,1,ctl,0.5,0.25\nq,2,ctl,1.5,0.75\nr,3,trt,2.5,0.5\n"
    assert "--points-in" in solve("1,0,0\n0,1,0\n0,0,1\n", points)[1]
    assert_close(solve("1,0,0\n0,1,0\n0,0,1\n", points, "--points-in rows")[0][0], [1, 0.5, 0.25])


def test_the_advice_lists_all_columns_without_numbers(solve):
    a = (COUNTS / 8).assign(share="12%", dose="<0.1").set_axis(list("abcdef"))
    points = pd.DataFrame(X @ COUNTS.values.T / 8).to_csv(index=False, header=False)
    advice = re.search(r"--a-label-columns \S+", solve(a, points, code=2)[1])[0]
    assert_close(solve(a, points, advice)[0], X)
