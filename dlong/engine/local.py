"""The runner that fits a subset inside one task."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from dlong.engine.partition import Partition
from dlong.engine.steps import PARTITION, SOME_TASK_BYTES, Step, View
from dlong.engine.summary import Summary, to_json
from dlong.formula.design import Design
from dlong.numerics.newton import Watch, unwatched


class LocalRunner:
    """Runs steps on one partition, in the calling thread. It keeps the latest value of each view."""

    task_bytes = SOME_TASK_BYTES

    def __init__(self, partition: Partition, design: Design) -> None:
        self.design, self.rounds = design, 0
        self.watch: Watch = unwatched
        self._partition = partition
        self._kept: dict[str, tuple[Any, Any]] = {}

    def reduce(self, step: Step, **parameters: Any) -> Summary:
        """One round."""
        self.rounds += 1
        return self.peek(step, **parameters)

    def peek(self, step: Step, **parameters: Any) -> Summary:
        """The step's summary of all rows."""
        return step.function(self.view(step.view, parameters), **step.own(parameters, self.design))

    def view(self, view: View, parameters: Mapping[str, Any]) -> Any:
        """The partition, or a view of it."""
        if view is PARTITION:
            return self._partition
        if view.parent is not PARTITION or view.build is None:
            raise ValueError(f"the view {view.name} is not derived from a partition")
        used = view.used(parameters, self.design)
        if self._kept.get(view.name, (None,))[0] != (key := to_json(used)):
            self._kept[view.name] = key, view.build(self._partition, **used)
        return self._kept[view.name][1]
