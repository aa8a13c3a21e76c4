"""How processes divide GPUs, and that nothing waits for ever. No GPU is needed."""

import ctypes
import os
import subprocess
import sys
from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.arrays import in_threads
from jaxmag.compiling import compiled
from jaxmag.inversion.problem.placement import place
from jaxmag.solvers.sharded import AXIS, EVERYWHERE
from jaxmag.workflows.machine import gpu_shares
from jaxmag.workflows.machine.watchdog import bounded_waits
from tests.support import small_problem


@pytest.mark.parametrize(
    ("seen", "taken"),
    [
        pytest.param(["ab", "ab", "cd", "cd"], [[0], [1], [0], [1]], id="a task for each GPU"),
        pytest.param(["a", "b", "c"], [[0], [0], [0]], id="gpus-per-task=1"),
        pytest.param(["abcd", "efgh"], [[0, 1, 2, 3]] * 2, id="one task a node"),
        pytest.param(["abcd", "efgh"] * 2, [[0, 1]] * 2 + [[2, 3]] * 2, id="cyclic ranks"),
        pytest.param(["ab", "ba"], [[0], [0]], id="another order"),
    ],
)
def test_processes_take_distinct_gpus(seen, taken):
    assert gpu_shares.divided(seen) == taken


@pytest.mark.parametrize("seen", [["a", "a"], ["ab", "c"], ["ab", "bc"], ["a", ""]])
def test_too_few_or_unequal_gpus_are_refused(seen):
    with pytest.raises(jm.InputError, match="equally many GPUs"):
        gpu_shares.divided(seen)


def test_the_claim_reaches_jax(monkeypatch):
    def count(pointer):
        pointer._obj.value = 4

    def get(pointer, number):
        pointer._obj.value = number

    def uuid(buffer, device):
        buffer.raw = bytes([device.value] * 16)

    driver = SimpleNamespace(
        cuInit=lambda _: 0, cuDeviceGetCount=count, cuDeviceGet=get, cuDeviceGetUuid_v2=uuid
    )
    stored, updates = {}, {}
    # The other process sees what this one does.
    client = SimpleNamespace(
        key_value_set=stored.__setitem__, blocking_key_value_get=lambda *_: [*stored.values()][0]
    )
    monkeypatch.setattr(ctypes, "CDLL", lambda _: driver)
    state = SimpleNamespace(client=client, process_id=1, num_processes=2)
    monkeypatch.setattr(gpu_shares, "global_state", state)
    config = SimpleNamespace(values={"jax_platforms": None}, update=updates.__setitem__)
    monkeypatch.setattr(gpu_shares, "jax", SimpleNamespace(config=config))
    gpu_shares.claim_gpus(is_wanted=True)
    assert updates == {"jax_cuda_visible_devices": "2,3"}


def test_copies_that_differ_between_devices_are_made_equal():
    placement = place(small_problem()[1], np.float64, jax.devices()[:2])

    class Unrepeatable(eqx.Module):
        def mv(self, vector):
            return jax.shard_map(
                lambda own: own + 1e-9 * jax.lax.axis_index(AXIS),
                mesh=placement.mesh, in_specs=EVERYWHERE, out_specs=EVERYWHERE, check_vma=False,
            )(vector)  # fmt: skip

    def copies(operator):
        made = compiled(lambda own, x: own.mv(x))(operator, placement.everywhere(np.ones(3)))
        return {float(shard.data[0]) for shard in made.addressable_shards}

    assert len(copies(Unrepeatable())) == 2
    assert copies(placement.agreed(Unrepeatable())) == {1.0}


def test_threads_keep_to_the_chosen_device():
    with jax.default_device(jax.devices()[1]):
        made = in_threads(lambda value: jax.device_put(np.float64(value)), range(4))
    assert {array.device for array in made} == {jax.devices()[1]}


STUCK = """
import threading, time
from jaxmag.workflows.machine.watchdog import bounded_waits

with bounded_waits():
    for _ in range(5):
        (lambda: time.sleep(0.6))()
    print("slow steps pass", flush=True)
    threading.Event().wait(60)
"""


def test_a_stuck_wait_ends_the_process_with_a_message(monkeypatch):
    environment = os.environ | {"JAXMAG_PATIENCE": "1.5"}
    ended = subprocess.run(
        [sys.executable, "-c", STUCK], env=environment, capture_output=True, text=True
    )
    assert ended.returncode == 1 and "slow steps pass" in ended.stdout
    assert "taken to be stuck" in ended.stderr and "--resume" in ended.stderr
    monkeypatch.setenv("JAXMAG_PATIENCE", "soon")
    with pytest.raises(jm.InputError, match="number of seconds"), bounded_waits():
        pass


CROWDED = """
import os

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jaxmag, jax, jax.numpy as jnp, numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxmag.bases.harmonics.zonal_blocks import invert_blocks

@jax.jit
def work(blocks):
    return jnp.fft.irfft(jnp.fft.rfft(invert_blocks(blocks), 1024), 1024)[0, 0, 0]

copies = NamedSharding(Mesh(np.array(jax.devices()), ("shard",)), PartitionSpec())
blocks = jax.device_put(np.tile(4 * np.eye(64), (64, 1, 1)), copies)
print(sum(float(work(blocks)) for _ in range(40)))
"""


def test_the_preconditioner_and_ffts_finish_when_shards_fill_every_core():
    """In a process of its own, which can be ended if it hangs."""
    command = [sys.executable, "-c", CROWDED]
    assert float(subprocess.check_output(command, timeout=120)) == pytest.approx(10)
