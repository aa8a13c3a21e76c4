"""What JAX can run on, and the choice of it by name."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from typing import Any

import jax

from jaxmag.errors import InputError
from jaxmag.memory import RESERVED_SHARE, accelerator_bytes, host_bytes, on_accelerator
from jaxmag.native.library import describe_kernels


def describe_devices() -> str:
    """Say which devices JAX sees, which kernels run, and why a GPU is not in use.

    Returns:
        The lines that `jaxmag devices` prints.

    Example:
        >>> jm.describe_devices().startswith("JAX ")
        True
    """
    backend, memory = jax.default_backend(), host_bytes() / 1e9
    lines = [f"JAX {jax.__version__}, default backend {backend}, {memory:.1f} GB on the host"]
    for number, device in enumerate(jax.local_devices()):
        room = accelerator_bytes(device)
        usable = "" if room is None else f", {room / 1e9:.1f} GB for JAX"
        lines.append(f"{device.platform}:{number}  {device.device_kind}{usable}")
    lines.append(describe_kernels())
    if on_accelerator():
        lines.append(RESERVED_SHARE)
    else:
        lines += ["No GPU is in use:", *(f"- {reason}" for reason in _reasons())]
    return "\n".join(lines)


@contextmanager
def running_on(device: str | None) -> Iterator[list[Any] | None]:
    """Make the named device the default. If there are several to shard over, it yields them."""
    devices = None if device is None else _named(device)
    shards = devices if devices and len(devices) > 1 else None
    if jax.process_count() > 1:
        if device is not None and ":" in device:
            raise InputError("--device: with several processes, name only cpu or gpu.")
        shards = jax.devices(devices[0].platform if devices else None)
    with jax.default_device(devices[0] if devices else jax.config.values["jax_default_device"]):
        yield shards


def _named(device: str) -> list[Any]:
    """Return the devices for a name such as cpu, gpu, gpu:1, gpu:0,1 or all."""
    platform, _, numbers = device.lower().replace(" ", "").partition(":")
    if platform == "all" and not numbers:
        return jax.local_devices()
    try:
        indices = list(dict.fromkeys(int(number) for number in (numbers or "0").split(",")))
        if platform == "cpu" and 0 < max(indices) < 64:
            # JAX offers one CPU device unless it is asked for more before it starts.
            with suppress(RuntimeError):
                jax.config.update("jax_num_cpu_devices", max(indices) + 1)
        found = dict(enumerate(jax.local_devices(backend=platform)))
        return [found[index] for index in indices]
    except (RuntimeError, KeyError, ValueError):
        raise InputError(f"--device: JAX sees no {device!r}. jaxmag devices says why.") from None


def _reasons() -> list[str]:
    reasons = []
    if os.environ.get("JAX_PLATFORMS") == "cpu":
        reasons.append("JAX_PLATFORMS is set to cpu.")
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        reasons.append("CUDA_VISIBLE_DEVICES hides every GPU.")
    if shutil.which("nvidia-smi") is None:
        reasons.append("No NVIDIA driver was found: nvidia-smi is not on the PATH.")
    names = (distribution.name.replace("_", "-") for distribution in metadata.distributions())
    if not any(name.startswith("jax-cuda") for name in names):
        reasons.append(
            'JAX\'s CUDA plugin is not installed. In a clone: pip install ".[cuda13]", or '
            '".[cuda12]" for a driver older than 580.'
        )
    return reasons or [
        "The CUDA plugin did not start. Run with JAX_PLATFORMS=cuda to see its error."
    ]
