"""What the check has found. Each finding is on disk at once, so a crash or a power cut loses none."""

from __future__ import annotations

import json
import textwrap
from collections import Counter
from enum import StrEnum
from pathlib import Path
from typing import Any, NamedTuple

FORMAT = 1


class Outcome(StrEnum):
    PASSED = "passed"
    FAILED = "FAILED"
    NOT_RUN = "not run"
    """It should have run, so the check is incomplete."""
    SKIPPED = "skipped"
    """The machine lacks what it needs, and need not have that."""
    NOTED = "noted"
    """A library has failed at a size that gpuproj keeps away from."""


class Finding(NamedTuple):
    item: str
    outcome: Outcome
    detail: str = ""
    figures: dict[str, Any] | None = None


class Verdict(StrEnum):
    PASS = "PASS"
    FAIL = "FAIL"
    INCOMPLETE = "INCOMPLETE"


class Report:
    """It goes to the terminal, to report.txt, and to report.jsonl for programs. Earlier reports there are kept."""

    def __init__(self, folder: Path, device: str, machine: dict[str, Any]) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._stage, self._counts = folder, "", Counter[Outcome]()
        versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
        hardware = "; ".join([f"{machine['cpu']}, {machine['threads']} threads", *machine["gpus"]])
        record = {"format": FORMAT, "device": device, "machine": machine}
        self._write(f"Checking {device}. The report is in {folder}.\n{hardware}\n{versions}", record)

    def _write(self, text: str, record: dict[str, Any] | None = None) -> None:
        for name, line in ("report.txt", text), ("report.jsonl", record and json.dumps(record)):
            if line:
                with (self._folder / name).open("a", encoding="utf-8") as file:
                    print(line, file=file)
        print(text, flush=True)

    def begin(self, stage: str, title: str) -> None:
        self._stage = stage
        self._write(f"\n{title}")

    def add(self, finding: Finding) -> None:
        self._counts[finding.outcome] += 1
        first, _, rest = finding.detail.partition("\n")
        text = f"  {finding.outcome:8} {finding.item}{first and ': '}{first}\n{textwrap.indent(rest, ' ' * 11)}"
        self._write(text.rstrip(), {"stage": self._stage, **finding._asdict()})

    def conclude(self) -> Verdict:
        counts = self._counts
        is_complete = counts[Outcome.PASSED] and not counts[Outcome.NOT_RUN]
        verdict = Verdict.FAIL if counts[Outcome.FAILED] else Verdict.PASS if is_complete else Verdict.INCOMPLETE
        tally = ", ".join(f"{counts[outcome]} {outcome}" for outcome in Outcome if counts[outcome])
        self._write(f"\n{tally}\n{verdict}", {"verdict": verdict, "counts": counts})
        return verdict
