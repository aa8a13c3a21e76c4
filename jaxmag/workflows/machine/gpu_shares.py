"""Which GPUs are a process's own, when several processes of a run may see the same ones."""

import ctypes
import os
from collections.abc import Sequence

import jax

# The backends are not up yet, and JAX has no public way to talk before they are.
from jax._src.distributed import global_state

from jaxmag.errors import InputError
from jaxmag.processes import SharedInputError

# How long a process waits to hear which GPUs another sees. Five minutes allow for a slow start, and
# still end a run in which a process has died.
_EXCHANGE_MILLISECONDS = 300_000


def claim_gpus(is_wanted: bool) -> None:
    """Agree with the other processes which GPUs this one uses.

    Every process must call it, after joining the cluster and before it first uses a device.
    """
    client, index = global_state.client, global_state.process_id
    assert client is not None
    platforms = jax.config.values["jax_platforms"]
    if not is_wanted:
        jax.config.update("jax_platforms", platforms := "cpu")
    visible = [] if platforms == "cpu" else visible_gpus()
    client.key_value_set(f"jaxmag/gpus/{index}", " ".join(["seen", *visible]))
    seen = [
        client.blocking_key_value_get(f"jaxmag/gpus/{other}", _EXCHANGE_MILLISECONDS).split()[1:]
        for other in range(global_state.num_processes)
    ]
    if any(seen) and not os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        try:
            claimed = divided(seen)[index]
        except InputError as error:
            raise SharedInputError(str(error)) from None
        jax.config.update("jax_cuda_visible_devices", ",".join(map(str, claimed)))


def divided(seen: Sequence[Sequence[str]]) -> list[list[int]]:
    """From the identities of the GPUs that each process sees, the numbers of those that it takes.

    Processes that see the same GPUs share them out evenly, in the order of their own numbers.
    """
    taken: set[str] = set()
    shares = []
    for gpus in seen:
        count = len(gpus) // sum(set(other) == set(gpus) for other in seen)
        shares.append([number for number, gpu in enumerate(gpus) if gpu not in taken][:count])
        taken |= {gpus[number] for number in shares[-1]}
    counts = [len(share) for share in shares]
    if min(counts) == 0 or min(counts) < max(counts):
        raise InputError(
            f"Every process needs equally many GPUs of its own, and they would have {counts}. "
            "Start at most one process for each GPU, set CUDA_VISIBLE_DEVICES for each, or give "
            "--device cpu."
        )
    return shares


def visible_gpus() -> list[str]:
    """Return the UUIDs of the GPUs that this process sees, in CUDA's order.

    They come from the driver, which heeds CUDA_VISIBLE_DEVICES and the limits of a job.
    """
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return []
    count, device, uuid = ctypes.c_int(), ctypes.c_int(), ctypes.create_string_buffer(16)
    if driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count)):
        return []
    identities = []
    for number in range(count.value):
        driver.cuDeviceGet(ctypes.byref(device), number)
        # This version tells the parts of a divided card apart.
        driver.cuDeviceGetUuid_v2(uuid, device)
        identities.append(uuid.raw.hex())
    return identities
