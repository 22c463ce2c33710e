"""The journal: each request with its summed reply, on disk. docs/formats.md describes the file.

Estimators are deterministic, so running one again over its journal repeats its requests and resumes it.
"""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from dlong.atomic import write_text, writing
from dlong.canonical import canonical, digest
from dlong.data.sampling import Subsets
from dlong.engine.steps import Step, SubsetRunner
from dlong.engine.summary import Summary, from_json, to_json
from dlong.errors import DlongError
from dlong.formula.design import Design
from dlong.numerics.newton import Watch, unwatched

FORMAT, VERSION = "dlong-journal", 1
_NOTES = {"verb": "notes"}


class Journal:
    """One fit's file in a folder of journals.

    The file is named by a hash of the model, its options and the data, so no other fit can find it.
    """

    def __init__(self, folder: Path, subject: Mapping[str, Any], fingerprint: Any) -> None:
        # The data's fingerprint may hold paths, so only its hash is kept.
        header = {"format": FORMAT, "version": VERSION, **subject, "data": digest(fingerprint)}
        self.path = folder / f"{subject['model']}-{digest(header)[:20]}.jsonl"
        with writing(f"The journal in {folder}"):
            folder.mkdir(parents=True, exist_ok=True)
            if not self.path.exists():
                write_text(self.path, _line(header))
            self.replies = self._read(header)

    def answer(self, request: Mapping[str, Any], compute: Callable[[], Summary]) -> Summary:
        """The recorded reply to a request, or else a new one, which is on disk before it is returned."""
        key = digest(request)
        if key not in self.replies:
            entry = {"request": request, "reply": to_json(compute())}
            with writing(self.path), self.path.open("ab") as file:
                file.write(_line(entry | {"sha256": digest(entry)}).encode())
                file.flush()
                os.fsync(file.fileno())
            self.replies[key] = entry["reply"]
        return from_json(self.replies[key])

    def _read(self, header: Mapping[str, Any]) -> dict[str, Any]:
        first, *lines = self.path.read_bytes().splitlines(keepends=True) or [b""]
        if not first.endswith(b"\n"):  # cut short before anything was recorded
            write_text(self.path, _line(header))
        elif first.strip() != canonical(header):
            raise DlongError(f"{self.path} is not the journal of this model and data. Remove it, to start afresh.")
        replies, length = {}, len(first)
        for number, line in enumerate(lines, 2):
            if (entry := _entry(line)) is not None:
                replies[digest(entry["request"])] = entry["reply"]
                length += len(line)
            elif number == len(lines) + 1:  # the driver died while writing it
                os.truncate(self.path, length)
            else:
                raise DlongError(f"Line {number} of the journal {self.path} is damaged. Delete the line to go on.")
        return replies


class JournaledRunner:
    """A runner that asks another only for what its journal lacks."""

    def __init__(self, runner: SubsetRunner, journal: Journal) -> None:
        self._runner, self._journal = runner, journal
        self.design: Design = runner.design
        self.rounds, self.task_bytes = 0, runner.task_bytes
        self.watch: Watch = unwatched

    @property
    def notes(self) -> Sequence[str]:
        """The warnings from reading. They are recorded, since a fit that has every answer reads nothing."""
        recorded = self._journal.replies.get(digest(_NOTES))
        return self._own_notes or (from_json(recorded)["notes"] if recorded else ())

    @property
    def _own_notes(self) -> Sequence[str]:
        return getattr(self._runner, "notes", ())

    def reduce(self, step: Step, **parameters: Any) -> Summary:
        """One round. It counts whether it is replayed or run, so a resumed fit reports the same number."""
        self._count_round()
        return self._answer(self._runner.reduce, "reduce", step, parameters)

    def resample(self, step: Step, subsets: Subsets, batches: int, **parameters: Any) -> Summary:
        """One round on subsets of the subjects."""
        self._count_round()
        parameters |= {"subsets": subsets, "batches": batches}
        return self._answer(self._runner.resample, "resample", step, parameters)

    def peek(self, step: Step, **parameters: Any) -> Summary:
        """Recorded too, since the later requests follow from it."""
        return self._answer(self._runner.peek, "peek", step, parameters)

    def sample(self, step: Step, share: float, **parameters: Any) -> Summary:
        """Likewise."""
        return self._answer(self._runner.sample, "sample", step, {"share": share, **parameters})  # type: ignore[attr-defined]

    def fold(self, *arguments: Any) -> Any:
        """Not recorded, since no request follows from it."""
        return self._runner.fold(*arguments)  # type: ignore[attr-defined]

    def _count_round(self) -> None:
        self._runner.rounds = self.rounds
        self.rounds += 1

    def _answer(self, run: Callable[..., Summary], verb: str, step: Step, parameters: dict[str, Any]) -> Summary:
        self._runner.design = self.design
        request = {"verb": verb, "step": step.name, "design": self.design.to_json(), "parameters": to_json(parameters)}

        def compute() -> Summary:
            summary = run(step, **parameters)
            if verb not in ("peek", "sample") and self._own_notes:  # a peek comes before the checks
                self._journal.answer(_NOTES, lambda: Summary(notes=self._own_notes))
            return summary

        return self._journal.answer(request, compute)


def _entry(line: bytes) -> dict[str, Any] | None:
    try:
        entry = json.loads(line)
        return entry if line.endswith(b"\n") and entry.pop("sha256") == digest(entry) else None
    except (ValueError, LookupError, AttributeError, TypeError, RecursionError):
        return None


def _line(value: Any) -> str:
    return canonical(value).decode() + "\n"
