"""jaxmag devices: what JAX can run on."""

import os
import shutil
from importlib import metadata


def devices() -> None:
    """Show the devices that JAX sees, and why a GPU is not in use."""
    import jax

    from jaxmag.memory import device_bytes, on_accelerator

    print(
        f"JAX {jax.__version__}, default backend {jax.default_backend()}, "
        f"{device_bytes() / 1e9:.1f} GB"
    )
    for device in jax.devices():
        print(f"{device.platform}:{device.id}  {device.device_kind}")
    if not on_accelerator():
        print("No GPU is in use:", *(f"- {reason}" for reason in _reasons()), sep="\n")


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
        reasons.append('JAX\'s CUDA plugin is not installed. In a clone: pip install ".[cuda]".')
    return reasons or [
        "The CUDA plugin did not start. Run with JAX_PLATFORMS=cuda to see its error."
    ]
