"""Progress on standard error: a bar on a terminal, and a line every few seconds in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

Progress = Callable[[str, float], None]
"""Is told what is being done, and the fraction of that which is done."""

_FIRST_LINE_SECONDS = 5.0
_LONGEST_PAUSE_SECONDS = 60.0


def quietly(stage: str, fraction: float) -> None:
    """For work that nobody watches."""


class ProgressLog:
    """Short work writes nothing. The lines of long work come at pauses that double, up to a minute."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._began = clock()
        self._next_line = _FIRST_LINE_SECONDS

    def __call__(self, stage: str, fraction: float) -> None:
        elapsed = self._clock() - self._began
        if elapsed >= self._next_line:
            self._next_line = elapsed + min(elapsed, _LONGEST_PAUSE_SECONDS)
            with suppress(OSError):  # a closed log must not cost the work
                print(f"{stage}: {fraction:.0%} after {elapsed:.0f} s", file=sys.stderr, flush=True)


@contextmanager
def progress_bar() -> Iterator[Progress]:
    if not sys.stderr.isatty():
        yield ProgressLog()
        return
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("starting", total=1.0)

        def show(stage: str, fraction: float) -> None:
            if stage != bar.tasks[0].description:
                bar.reset(task, description=stage)
            bar.update(task, completed=fraction)

        yield show
