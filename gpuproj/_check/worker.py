"""Runs one stage, in a process of its own, and tells the runner of each item on standard output."""

from __future__ import annotations

import importlib
import json
import sys
import traceback

from .. import backends
from .._bench import machine
from .items import Item, Skipped, Target, Wrong
from .report import Finding, Outcome

MARK = "gpuproj-check: "
"""It sets a message apart from whatever a library prints."""

_AT_FULL_SIZE = "answers"  # the one stage that an emulator does more than rehearse


def _tell(**message: object) -> None:
    print(f"\n{MARK}{json.dumps(message)}", flush=True)


def attempt(item: Item, target: Target, is_rehearsed: bool) -> Finding:
    try:
        with target.backend.active():
            figures = item.run()
            target.backend.synchronize()
    except Skipped as reason:
        return Finding(item.name, Outcome.SKIPPED, str(reason))
    except Exception as error:  # noqa: BLE001 - whatever goes wrong is what the check is there to report
        detail = str(error) if isinstance(error, Wrong) else f"{error!r}\n{traceback.format_exc()}"
        return Finding(item.name, Outcome.NOTED if item.is_probe else Outcome.FAILED, detail)
    if is_rehearsed:
        return Finding(item.name, Outcome.NOT_RUN, "only rehearsed, since this is an emulator")
    return Finding(item.name, Outcome.PASSED, *figures or ())


def main(stage: str, device: str, minutes: float, first: int) -> None:
    """It ends at the first failure, after which a GPU may refuse all work from this process."""
    backend = backends.named(device)
    target = Target(backend, minutes, machine.is_emulated(backend))
    items = list(importlib.import_module(f"{__package__}.{stage}").items(target))[first:]
    _tell(planned=[(item.name, item.is_probe) for item in items])
    for item in items:
        finding = attempt(item, target, target.is_rehearsal and stage != _AT_FULL_SIZE)
        _tell(finding=finding)
        if finding.outcome in (Outcome.FAILED, Outcome.NOTED):
            return


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], float(sys.argv[3]), int(sys.argv[4]))
