"""A progress bar for long work, on a terminal or in Jupyter only."""

from __future__ import annotations

import html
import sys
import time

PATIENCE = 1.0  # seconds of work before a bar appears


class Progress:
    """One bar on standard error, reused for each pass over the data and removed at the end."""

    def __init__(self, title: str, wanted: bool) -> None:
        self.enabled = wanted and (in_jupyter() or (sys.stderr is not None and sys.stderr.isatty()))
        self._title, self._started = title, time.monotonic()
        self._bar: _TerminalBar | _NotebookBar | None = None
        self._label, self._total, self._done = "", 0, 0

    def begin(self, label: str, total: int) -> None:
        """Start a pass of `total` tasks."""
        self._label, self._total, self._done = label, total, 0
        self._show()

    def advance(self) -> None:
        """Count one finished task."""
        self._done += 1
        self._show()

    def close(self) -> None:
        """Remove the bar."""
        if self._bar is not None:
            self._bar.stop()

    def _show(self) -> None:
        if not self.enabled or time.monotonic() - self._started < PATIENCE:
            return
        if self._bar is None:
            self._bar = _NotebookBar() if in_jupyter() else _TerminalBar()
        self._bar.show(f"{self._title}: {self._label}", self._done, self._total)


def in_jupyter() -> bool:
    """Whether this runs in a notebook's kernel."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


class _TerminalBar:
    def __init__(self) -> None:
        from rich import console, progress

        self._display = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            console=console.Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        self._task = self._display.add_task("")
        self._display.start()

    def show(self, description: str, done: int, total: int) -> None:
        self._display.update(self._task, description=description, completed=done, total=total)

    def stop(self) -> None:
        self._display.stop()


class NotebookView:
    """A place in a cell's output. It takes plain HTML, because rich's live display needs ipywidgets there."""

    def __init__(self) -> None:
        self._handle = sys.modules["IPython"].display.display({"text/plain": ""}, raw=True, display_id=True)
        self._shown = 0.0

    def update(self, markup: str, text: str) -> None:
        """At most ten times a second."""
        if time.monotonic() - self._shown > 0.1:
            self._shown = time.monotonic()
            self._handle.update({"text/html": markup, "text/plain": text}, raw=True)

    def stop(self) -> None:
        """Leave nothing."""
        self._handle.update({"text/plain": ""}, raw=True)


class _NotebookBar(NotebookView):
    def show(self, description: str, done: int, total: int) -> None:
        bar = f'<progress value="{done}" max="{total}"></progress> {html.escape(description)}'
        self.update(bar, f"{description} {done}/{total}")
