"""Where a run starts from, and where it keeps its progress."""

from dataclasses import dataclass, field, replace
from typing import Any

from jaxmag.inversion.identity import check_identity
from jaxmag.inversion.progress import Progress
from jaxmag.io.files import PathLike, check_target
from jaxmag.io.stored.checkpoint import read_checkpoint, write_checkpoint
from jaxmag.processes import Processes
from jaxmag.workflows.console import say


@dataclass(frozen=True)
class Checkpoints:
    """`resume` is what to go on from, and `path` the file to keep. Either may be None.

    The first process alone touches the files.
    """

    resume: Progress | PathLike | None
    path: PathLike | None
    processes: Processes = field(default_factory=Processes)

    def __post_init__(self) -> None:
        if self.path is not None and self.processes.is_first:
            check_target(self.path, overwrite=True)

    def saved(self) -> Progress | None:
        """The progress of the earlier run, if there was one."""
        if self.resume is None or isinstance(self.resume, Progress):
            return self.resume
        is_first = self.processes.is_first
        return self.processes.gather(read_checkpoint(self.resume) if is_first else None)[0]

    def checked(self, start: Progress, identity: dict[str, Any], is_shown: bool) -> Progress:
        """With this identity, unless it is the progress of another problem."""
        where = "resume" if isinstance(self.resume, Progress) else str(self.resume)
        check_identity(start.identity, identity, where)
        if start.history and is_shown:
            say(f"Resuming after iteration {len(start.history)}.")
        return replace(start, identity=identity)

    def keep(self, progress: Progress) -> None:
        """Replace the file."""
        if self.path is not None and self.processes.is_first:
            write_checkpoint(self.path, progress)
