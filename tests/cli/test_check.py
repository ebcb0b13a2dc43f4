"""`gpuproj check` passes only what has run and is right."""

import json
import re
import sys
import time

import numpy as np
import psutil
import pytest

from gpuproj import backends
from gpuproj._bench import planted
from gpuproj._check import answers, limits, runner, sanitizer, speed, thresholds, worker
from gpuproj._check.items import Item, Target
from gpuproj._check.report import Finding, Outcome, Report
from gpuproj._cli.main import main
from gpuproj.backends.cuda.sources import FOLDER
from gpuproj.backends.tuning import CPU_TUNING, GPU_TUNING
from tests.support import assert_close, counted, host, scipy_coefficients

SMALL = Target(backends.CPU, 1, is_rehearsal=True)
MACHINE = {"cpu": "a CPU", "threads": 1, "gpus": [], "versions": {}}


def records(folder):
    return [json.loads(line) for line in (folder / "report.jsonl").read_text().splitlines()]


@pytest.mark.parametrize("family", planted.FAMILIES)
@pytest.mark.parametrize("shape", [(40, 40), (60, 20), (20, 60)])
def test_scipy_finds_the_planted_answers(device, monkeypatch, family, shape):
    monkeypatch.setattr(planted, "_STRIP_ENTRIES", 500)
    problem = planted.make(device.backend, family, shape, points=2)
    A, Z, X = map(host, problem[1:])
    assert_close(X @ A.T, scipy_coefficients(A, Z) @ A.T)
    assert problem.error(problem.X) == 0 and problem.error(0 * problem.X) > 0.5


@pytest.mark.parametrize("stage", [answers, limits, speed])
def test_the_cpu_passes_each_stage(stage):
    items = [item for item in stage.items(SMALL) if "PyTorch" not in item.name]
    assert {worker.attempt(item, SMALL, False).outcome for item in items} == {Outcome.PASSED}


@pytest.mark.parametrize("fault", [1 + 1e-6, np.nan])
def test_a_wrong_answer_fails_although_it_claims_to_have_converged(monkeypatch, fault):
    def faulty(*arguments, **options):
        result = project(*arguments, **options)
        result.coefficients[...] *= fault
        return result

    project = answers.project
    monkeypatch.setattr(answers, "project", faulty)
    finding = worker.attempt(next(answers.items(SMALL)), SMALL, False)
    assert finding.outcome == Outcome.FAILED and "the error is" in finding.detail


def test_only_a_probe_may_fail():
    outcomes = [worker.attempt(Item("", lambda: 1 / 0, is_probe), SMALL, False).outcome for is_probe in (False, True)]
    assert outcomes == [Outcome.FAILED, Outcome.NOTED]


@pytest.mark.parametrize(
    ("outcomes", "verdict"),
    [
        (["passed", "skipped", "noted"], "PASS"),
        (["passed", "not run"], "INCOMPLETE"),
        (["skipped"], "INCOMPLETE"),
        (["passed", "not run", "FAILED"], "FAIL"),
    ],
)
def test_the_verdict_follows_findings_that_are_saved_at_once(tmp_path, outcomes, verdict):
    report = Report(tmp_path, "cpu", MACHINE)
    for outcome in outcomes:
        report.add(Finding("an item", Outcome(outcome)))
        assert records(tmp_path)[-1]["outcome"] == outcome
    assert report.conclude() == verdict == (tmp_path / "report.txt").read_text().split()[-1]


def stage_of(*steps):
    """Return the command for a worker whose items run these statements."""
    script = f"""
import json, os, subprocess, sys, time
steps = {steps!r}[int(sys.argv[1]):]
print({worker.MARK!r} + json.dumps(dict(planned=[(step, False) for step in steps])), flush=True)
for step in steps:
    exec(step)
    print({worker.MARK!r} + json.dumps(dict(finding=[step, "passed"])), flush=True)
"""
    return lambda first: [sys.executable, "-c", script, str(first)]


def test_a_crash_fails_its_item_and_the_others_still_run():
    found = list(runner.findings(stage_of("1", "print('oh', flush=True); os._exit(7)", "2"), time.monotonic() + 600))
    assert [finding.outcome for finding in found] == ["passed", "FAILED", "passed"]
    assert found[1].detail == "its process ended with code 7\noh"


def test_a_stage_that_cannot_start_fails():
    (found,) = runner.findings(lambda _: [sys.executable, "-c", "import nothing"], time.monotonic() + 600)
    assert found.outcome == "FAILED" and "No module named 'nothing'" in found.detail


def test_a_hang_is_ended_with_all_that_it_has_started(tmp_path, monkeypatch):
    sleeper = "subprocess.Popen([sys.executable, '-c', 'import time; time.sleep(999)']).pid"
    steps = f"open({str(tmp_path / 'pid')!r}, 'w').write(str({sleeper}))", "time.sleep(999)", "1"
    found = runner.findings(stage_of(*steps), time.monotonic() + 600)
    assert next(found).outcome == "passed"
    child = psutil.Process(int((tmp_path / "pid").read_text()))
    monkeypatch.setattr(runner.processes, "_seconds_until", lambda _: 0)
    assert [finding.outcome for finding in found] == ["not run"] * 2
    while child.is_running() and child.status() != psutil.STATUS_ZOMBIE:
        time.sleep(0.01)


def test_running_out_of_time_is_incomplete(tmp_path):
    assert main(["check", "--device", "cpu", "--out", str(tmp_path / "new"), "--minutes", "1e-6"]) == 3
    assert [record.get("outcome") for record in records(tmp_path / "new")] == [None, *["not run"] * 3, None]


def test_a_missing_gpu_is_incomplete(tmp_path, capsys):
    assert main(["check", "--device", "cuda:99", "--out", str(tmp_path)]) == 3
    assert capsys.readouterr().out.endswith("1 not run\nINCOMPLETE\n")


@pytest.mark.parametrize(
    "option", [("--minutes", "0"), ("--minutes", "nan"), ("--device", "auto"), ("--device", "gpu")]
)
def test_bad_options_are_refused_before_anything_is_written(tmp_path, capsys, option):
    assert main(["check", "--out", str(tmp_path / "new"), *option]) == 2
    assert option[0][2:] in capsys.readouterr().err and not (tmp_path / "new").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="the stand-in is a shell script")
@pytest.mark.parametrize(
    ("script", "outcome"),
    [
        (f"echo {sanitizer._FINISHED}", "passed"),
        (f"echo {sanitizer._FINISHED}; echo Invalid read; exit 1", "FAILED"),
        ("exit 0", "FAILED"),
    ],
)
def test_the_sanitizer_passes_only_if_it_has_watched_everything(tmp_path, monkeypatch, script, outcome):
    (program := tmp_path / "compute-sanitizer").write_text(f"#!/bin/sh\n{script}\n")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert worker.attempt(Item("", lambda: sanitizer._watch(SMALL, "memcheck")), SMALL, False).outcome == outcome


def test_every_threshold_that_is_a_gpu_s_own_is_tried():
    own = {name for name in GPU_TUNING._fields if getattr(GPU_TUNING, name) != getattr(CPU_TUNING, name)}
    tried = {threshold.name for threshold in thresholds.THRESHOLDS} | set(thresholds.MOVES)
    assert own - tried == {"most_factor_cost"}  # a GPU has no sparse factor


@pytest.mark.cuda
@pytest.mark.emulated
def test_the_sanitizer_is_shown_every_kernel(device, capsys):
    counts, _ = counted(lambda: sanitizer._run_small_items("cuda"))
    sources = "".join(path.read_text("utf-8") for path in FOLDER.glob("cuda/*.cu"))
    assert set(re.findall(r"^KERNEL (\w+)", sources, re.MULTILINE)) - set(counts.kernels) == set()
    assert sanitizer._FINISHED in capsys.readouterr().out


@pytest.mark.cuda
@pytest.mark.emulated
def test_the_emulator_is_incomplete_and_gives_no_time(tmp_path):
    assert main(["check", "--out", str(tmp_path), "--minutes", "60"]) == 3
    findings = [record for record in records(tmp_path) if record.get("stage")]
    assert {finding["stage"] for finding in findings} == set(runner.STAGES)
    for finding in findings:
        expected = "passed" if finding["stage"] == "answers" else "not run"
        assert finding["outcome"] in (expected, "skipped") and finding["figures"] is None
        assert finding["outcome"] != "not run" or "only rehearsed" in finding["detail"]
    assert not re.search(r"\d m?s\b", (tmp_path / "report.txt").read_text())
