"""What the readers assumed of users' files, for whoever prints or stores it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_LISTENERS: ContextVar[tuple[Callable[[str, str], None], ...]] = ContextVar("notes", default=())
# A run over many files could make notes without end, and bury the rest of its output.
_MOST_NOTES = 40


def note(source: object, text: str) -> None:
    """Say what was taken for granted in reading `source`."""
    for listener in _LISTENERS.get():
        listener(Path(str(source)).name, " ".join(text.split()))


@contextmanager
def noted(
    on_note: Callable[[str], object] = lambda text: None, *, is_private: bool = False
) -> Iterator[list[str]]:
    """Collect the notes that readers make within this block, as a list of lines.

    Enclosing collectors get them too, unless `is_private`. A note that many files share is listed
    once, with one file's name and a count of the others.
    """
    lines: list[str] = []
    seen: dict[str, tuple[int, set[str]]] = {}

    def listen(name: str, text: str) -> None:
        if text in seen:
            place, names = seen[text]
            if name not in names:
                names.add(name)
                lines[place] = f"{min(names)} and {len(names) - 1:,} more: {text}"
        elif len(lines) < _MOST_NOTES:
            seen[text] = (len(lines), {name})
            lines.append(f"{name}: {text}")
            on_note(lines[-1])
        elif len(lines) == _MOST_NOTES:
            lines.append("There are more such notes: jaxmag inspect shows those of each file.")
            on_note(lines[-1])

    token = _LISTENERS.set((listen,) if is_private else (*_LISTENERS.get(), listen))
    try:
        yield lines
    finally:
        _LISTENERS.reset(token)
