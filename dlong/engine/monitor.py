"""A search's progress: kept for the fit, published as Dask events, and drawn live in a notebook."""

from __future__ import annotations

import html
import math
import time
from collections.abc import Sequence

from dlong.engine import progress, settings
from dlong.engine.cluster import active_client
from dlong.engine.steps import Runner
from dlong.numerics.newton import unwatched

TOPIC = "dlong"
Round = tuple[int, float, float]
_WIDTH, _HEIGHT, _DECADES = 360, 120, (-6, 3)


class Monitor:
    """The `watch` of a runner. If a search tells of several points in one round, the last one counts."""

    def __init__(self, title: str, runner: Runner) -> None:
        self._title, self._runner, self._client = title, runner, active_client()
        self._rounds: dict[int, Round] = {}
        self._is_live = settings.wants_progress() and progress.in_jupyter()
        self._started = time.monotonic()
        self._view: progress.NotebookView | None = None

    @property
    def history(self) -> tuple[Round, ...]:
        """Each round's number, criterion and step."""
        return tuple(self._rounds.values())

    def __call__(self, criterion: float, step: float) -> None:
        number = self._runner.rounds
        criterion, step = (float(own) if math.isfinite(own) else math.nan for own in (criterion, step))
        self._rounds[number] = number, criterion, step
        if self._client is not None:
            self._client.log_event(TOPIC, {"model": self._title, "round": number, "criterion": criterion, "step": step})
        if self._is_live and time.monotonic() - self._started >= progress.PATIENCE:
            known = [f"criterion {criterion:.10g}"] * (criterion == criterion)
            known += [f"next step {step:.2g} standard errors" if step == step else "rejected"]
            text = f"{self._title}, round {number}: {', '.join(known)}"
            self._view = self._view or progress.NotebookView()
            self._view.update(f"<div>{html.escape(text)}</div>{_chart(self.history)}", text)

    def close(self) -> None:
        """Remove the live view. Also leave the runner, since a cycle would keep the user's data alive."""
        self._runner.watch = unwatched
        if self._view is not None:
            self._view.stop()


def _chart(history: Sequence[Round]) -> str:
    """The steps on a log scale, as SVG, which needs no plotting library."""
    (low, high), last = _DECADES, max(history[-1][0], 10)

    def height(decade: float) -> float:
        return 8 + (_HEIGHT - 16) * (high - min(max(decade, low), high)) / (high - low)

    points = [(45 + (_WIDTH - 55) * k / last, height(math.log10(step + 1e-300))) for k, _, step in history if step >= 0]
    parts = [
        f'<text x="0" y="{height(decade) + 4:.0f}" font-size="11" fill="gray">{10.0**decade:g}</text>'
        f'<path d="M45 {height(decade):.0f}H{_WIDTH}" stroke="gray" opacity="0.3"/>'
        for decade in range(low, high + 1, 3)
    ]
    parts += [f'<polyline points="{" ".join(f"{x:.0f},{y:.0f}" for x, y in points)}" fill="none" stroke="#0072b2"/>']
    parts += [f'<circle cx="{x:.0f}" cy="{y:.0f}" r="3" fill="#0072b2"/>' for x, y in points]
    return f'<svg width="{_WIDTH}" height="{_HEIGHT}" role="img" aria-label="Steps by round">{"".join(parts)}</svg>'
