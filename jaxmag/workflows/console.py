"""Messages and progress bars: on stderr, or in a notebook's output."""

import html
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

Update = Callable[..., None]


def say(message: str) -> None:
    """Print a line as it is."""
    print(message, file=sys.stderr, flush=True)


def working(first: str, is_shown: bool = True) -> AbstractContextManager[Update]:
    """A progress bar on a terminal or in a notebook, or a line for each update in a log.

    It yields update(text, done), where `done` runs from 0 to 1 or is None if unknown.
    """
    if not is_shown:
        return nullcontext(lambda text, done=None: None)
    console = Console(stderr=True)
    if console.is_jupyter:
        return _notebook_bar(first)
    if console.is_terminal:
        return _terminal_bar(first, console)
    say(first)
    return nullcontext(lambda text, done=None: say(text))


@contextmanager
def _terminal_bar(first: str, console: Console) -> Iterator[Update]:
    columns = (BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
    with Progress(*columns, console=console) as bar:
        task = bar.add_task(first, total=None)

        def update(text: str, done: float | None = None) -> None:
            bar.update(
                task, description=text, total=None if done is None else 1, completed=done or 0
            )

        yield update
        bar.update(task, total=1, completed=1)


@contextmanager
def _notebook_bar(first: str) -> Iterator[Update]:
    """Plain HTML, since rich's bar would need ipywidgets there."""
    from IPython.display import display

    started, latest = time.perf_counter(), first

    def content(done: float | None) -> dict[str, str]:
        value = "" if done is None else f' value="{done:.3f}"'
        text = f"{time.perf_counter() - started:.0f} s. {latest}"
        return {
            "text/html": f"<progress{value}></progress> {html.escape(text)}",
            "text/plain": text,
        }

    shown: Any = display(content(None), raw=True, display_id=True)

    def update(text: str, done: float | None = None) -> None:
        nonlocal latest
        latest = text
        shown.update(content(done), raw=True)

    yield update
    update(latest, 1)
