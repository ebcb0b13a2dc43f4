"""Takes the check through its stages. Each runs in another process, so that a crash or a hang is survived."""

from __future__ import annotations

import json
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

from .. import backends
from .._bench import machine
from .._errors import DeviceError
from . import processes, worker
from .report import Finding, Outcome, Report, Verdict

STAGES = {
    "answers": "1. Every method and kernel against planted answers",
    "limits": "2. The limits of the libraries",
    "sanitizer": "3. compute-sanitizer",
    "speed": "4. Speed",
    "thresholds": "5. Both sides of each threshold",
}
_FOR_GPUS = ("sanitizer", "thresholds")
_KEPT_FOR_A_STAGE = 0.1  # of the time, for each that is still to come; a stage may use all the rest
_SHOWN_LINES = 20  # of what a process printed before it crashed
_OUT_OF_TIME = "the time ran out; try more --minutes"


def findings(command: Callable[[int], Sequence[str]], deadline: float) -> Iterator[Finding]:
    """`command` gives that for a worker which starts at some item. After a failure, a new one takes the next."""
    done = 0
    waiting = deque([("starting the stage", False)])
    while waiting:
        printed: deque[str] = deque(maxlen=_SHOWN_LINES)
        has_started = has_given_up = False
        with processes.Process(command(done)) as process:
            try:
                for line in filter(None, process.lines(deadline)):
                    if not line.startswith(worker.MARK):
                        printed.append(line)
                    elif "planned" in (message := json.loads(line.removeprefix(worker.MARK))):
                        has_started, waiting = True, deque(message["planned"])
                    else:
                        name, outcome, *rest = message["finding"]
                        done, has_given_up = done + 1, outcome in (Outcome.FAILED, Outcome.NOTED)
                        waiting.popleft()
                        printed.clear()
                        yield Finding(name, Outcome(outcome), *rest)
            except TimeoutError:
                yield from (Finding(name, Outcome.NOT_RUN, _OUT_OF_TIME) for name, _ in waiting)
                return
            if has_given_up or not waiting:
                continue
            (name, is_probe), done = waiting.popleft(), done + 1
            detail = "\n".join([f"its process ended with code {process.exit_code()}", *printed])
        yield Finding(name, Outcome.NOTED if is_probe and has_started else Outcome.FAILED, detail)
        if not has_started:
            yield from (Finding(name, Outcome.NOT_RUN, "no process could be started") for name, _ in waiting)
            return


def check(device: str, folder: Path, minutes: float) -> Verdict:
    end, report = time.monotonic() + 60 * minutes, Report(folder, device, machine.describe())
    try:
        backend = backends.named(device)
    except DeviceError as error:
        report.add(Finding("every stage", Outcome.NOT_RUN, str(error)))
        return report.conclude()
    if machine.is_emulated(backend):
        report.add(Finding("anything on a GPU", Outcome.NOT_RUN, "CuPy runs on hostcuda, which is an emulator"))
    stages = [stage for stage in STAGES if backend is not backends.CPU or stage not in _FOR_GPUS]
    for number, stage in enumerate(stages, 1):
        report.begin(stage, STAGES[stage])
        deadline = end - 60 * minutes * _KEPT_FOR_A_STAGE * (len(stages) - number)
        for finding in findings(partial(processes.command, worker.__name__, stage, backend.name, minutes), deadline):
            report.add(finding)
    return report.conclude()
