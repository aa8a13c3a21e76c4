"""Messages and progress bars, all on stderr."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn


def say(message: str) -> None:
    """Print a line as it is."""
    print(message, file=sys.stderr, flush=True)


@contextmanager
def working(first: str) -> Iterator[Callable[..., None]]:
    """A progress bar on a terminal, or a line for each update in a log.

    It yields update(text, done), where `done` runs from 0 to 1 or is None if unknown.
    """
    console = Console(stderr=True)
    if not console.is_terminal:
        say(first)
        yield lambda text, done=None: say(text)
        return
    columns = (BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
    with Progress(*columns, console=console) as bar:
        task = bar.add_task(first, total=None)

        def update(text: str, done: float | None = None) -> None:
            bar.update(
                task, description=text, total=None if done is None else 1, completed=done or 0
            )

        yield update
        bar.update(task, total=1, completed=1)
