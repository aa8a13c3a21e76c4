"""Joining the other processes of a run, and stopping when one of them does."""

import os
import re
import subprocess
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import jax

from jaxmag.errors import InputError
from jaxmag.processes import Processes, SharedInputError
from jaxmag.workflows.console import say
from jaxmag.workflows.machine.failures import describe_failure
from jaxmag.workflows.machine.gpu_shares import claim_gpus
from jaxmag.workflows.machine.watchdog import bounded_waits

_HEARTBEAT_SECONDS = 30
_LOST = (
    "Error: a process of this run has died or lost contact, so the run has stopped. "
    "The last checkpoint is intact: start all the processes again with --resume."
)
# JAX aborts a process whose coordinator is gone, and no Python code runs after that. This
# witness outlives it, and speaks unless it is dismissed.
_WITNESS = (
    "import signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    "sys.stdin.read() or print(sys.argv[1], file=sys.stderr)"
)


@contextmanager
def cluster(coordinator: str | None, process: str | None, device: str | None) -> Iterator[None]:
    """Join the other processes of this run, before JAX touches a device."""
    if coordinator is None and process is None:
        yield
        return
    options = _options(coordinator, process)
    witness = subprocess.Popen([sys.executable, "-I", "-c", _WITNESS, _LOST], stdin=subprocess.PIPE)

    def leave(message: str, status: int) -> NoReturn:
        say(message)
        witness.communicate(b"dismissed")
        # An orderly exit would wait for the processes that are gone.
        os._exit(status)

    # JAX would catch SIGTERM for a program that asks it about preemption. jaxmag has its
    # checkpoints for that, and is to stop when it is told to.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(**options, heartbeat_timeout_seconds=_HEARTBEAT_SECONDS)
    except (ValueError, RuntimeError) as error:
        leave(f"Error: --coordinator {coordinator}: the processes did not meet ({error})", 2)
    try:
        with bounded_waits():
            claim_gpus(is_wanted=not (device or "").strip().lower().startswith("cpu"))
            with _sharing_bad_input(Processes.all_known()):
                yield
    except InputError:
        witness.communicate(b"dismissed")
        raise
    except KeyboardInterrupt:
        leave("Aborted.", 130)
    except Exception as error:
        if message := describe_failure(error):
            leave(message, 1)
        is_contact = re.search(r"gloo|nccl|coordinat|connection", str(error), re.IGNORECASE)
        leave(f"{str(error).splitlines()[0]}\n{_LOST}" if is_contact else traceback.format_exc(), 1)
    witness.communicate(b"dismissed")


@contextmanager
def _sharing_bad_input(processes: Processes) -> Iterator[None]:
    # The first exchange opens the connections, and times out unless all arrive together.
    processes.gather(None)
    try:
        yield
        processes.gather(None)
    except InputError as error:
        if not isinstance(error, SharedInputError):
            processes.gather(error)
        raise


def _options(coordinator: str | None, process: str | None) -> dict[str, Any]:
    if coordinator == "slurm" and process is None:
        if "SLURM_STEP_NODELIST" not in os.environ:
            raise InputError("--coordinator slurm works only in a job step. Start it with srun.")
        return {"cluster_detection_method": "slurm"}
    numbers = re.fullmatch(r"(\d{1,5})/(\d{1,5})", process or "")
    address = re.fullmatch(r".+:(\d{1,5})", coordinator or "")
    if not (numbers and int(numbers[1]) < int(numbers[2]) and address and int(address[1]) < 2**16):
        raise InputError(
            "Give --coordinator slurm under srun. Otherwise give --coordinator "
            "HOST:PORT with --process K/N, where K counts from 0 to N - 1."
        )
    return {
        "coordinator_address": coordinator,
        "coordinator_bind_address": coordinator,
        "process_id": int(numbers[1]),
        "num_processes": int(numbers[2]),
        "cluster_detection_method": "deactivate",
    }
