"""Every format that can hold labels gets them."""

import io
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.io

from gpuproj._cli.main import main
from tests.cli.problem import A, X, Z
from tests.support import assert_close

SAMPLES, GENES, CELLS = ["2024-01-05", "-80C", "ré", "007", "a\tb"], list("wxyz"), ["B", "=T", "NK"]


@pytest.fixture(autouse=True)
def labelled(run):
    pd.DataFrame(A, GENES, CELLS).to_csv("A.csv")
    points = pd.DataFrame(Z, pd.Index(SAMPLES, name="sample"), GENES).iloc[:, ::-1]
    points.assign(group=list("aabbc")).to_csv("Z.csv")


@pytest.mark.parametrize(("name", "delimiter"), [("out.csv", ","), ("out.TSV", "\t")])
def test_text_can_be_joined_to_its_input(run, name, delimiter):
    run(f"A.csv Z.csv -o {name} --write coefficients --no-apostrophe")
    found = pd.read_csv(name, sep=delimiter, index_col="sample")
    assert (list(found.index), list(found.columns), list(found.group)) == (SAMPLES, ["group", *CELLS], list("aabbc"))
    assert_close(found[CELLS].values, X)


@pytest.mark.parametrize(
    ("name", "load"), [("out.npz", np.load), ("out.mat", lambda name: scipy.io.loadmat(name, squeeze_me=True))]
)
def test_archives_hold_the_labels(run, name, load):
    run(f"A.csv Z.csv -o {name}")
    stored = dict(load(name))
    expected = {"point_labels": SAMPLES, "coordinate_labels": GENES, "generator_labels": CELLS}
    expected |= {"other_point_labels": list("aabbc"), "other_point_label_names": ["group"]}
    assert {key: np.ravel(stored[key]).tolist() for key in expected} == expected
    assert_close(stored["point"], X @ A.T)
    run(f"A.npy Z.npy -o {name}")
    assert not set(expected) & set(load(name))


def test_standard_output_holds_only_the_table(capsys):
    assert main(["project", "A.npy", "Z.npy", "-o", "-", "--write", "coefficients"]) == 0
    printed = capsys.readouterr()
    assert_close(np.loadtxt(io.StringIO(printed.out), delimiter=","), X)
    assert "5 of 5" in printed.err


@pytest.mark.skipif(os.name == "nt", reason="needs a POSIX shell")
def test_in_a_pipeline_that_stops_early():
    np.savetxt("many.txt", np.tile(Z, (5000, 1)))
    script = f'gzip < many.txt | "{sys.executable}" -m gpuproj project A.npy - -o - -q | head -1'
    done = subprocess.run(script, shell=True, capture_output=True, text=True, check=True)
    assert_close(np.array(done.stdout.split(","), float), A @ X[0])
    assert not done.stderr
