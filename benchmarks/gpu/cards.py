"""Cards that XLA can compile for with none present, and what a compiled program asks of them."""

import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import equinox as eqx
import jax
from jax.experimental.topologies import get_topology_desc
from jax.sharding import SingleDeviceSharding

from jaxmag.compiling import CARD_OPTIONS

# What JAX reserves of a card by default.
USABLE_SHARE = 0.75
_SHARED = """
    threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
    block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
    registers_per_core_limit: 65536 registers_per_block_limit: 65536
"""
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_COMPARE_AND_SWAP = re.compile(r"\batom(?:\.\w+)*\.cas\b")
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%?[\w.-]+ = (?:\(.*?\)|\S+) ([\w-]+)\((.*)$")


@dataclass(frozen=True)
class Card:
    """`details` are fields of XLA's GpuDeviceInfoProto."""

    name: str
    memory_bytes: int
    details: str


CARDS = (
    Card(
        "A100",
        79_050_250_240,
        """cuda_compute_capability { major: 8 } core_count: 108 fpus_per_core: 64
        threads_per_core_limit: 2048 shared_memory_per_block_optin: 166912
        shared_memory_per_core: 167936 memory_bandwidth: 2039000000000 l2_cache_size: 41943040
        clock_rate_ghz: 1.1105""",
    ),
    Card(
        "RTX 4090",
        24_000_000_000,
        """cuda_compute_capability { major: 8 minor: 9 } core_count: 128 fpus_per_core: 128
        threads_per_core_limit: 1536 shared_memory_per_block_optin: 101376
        shared_memory_per_core: 102400 memory_bandwidth: 1008000000000 l2_cache_size: 75497472
        clock_rate_ghz: 2.52""",
    ),
)


@dataclass(frozen=True)
class Demands:
    """`launches` follow each other in one call, if each loop of unknown length goes round once."""

    argument_bytes: int
    peak_bytes: int
    kernels: int
    launches: int
    compare_and_swaps: int


@cache
def _placed_on(card: Card) -> SingleDeviceSharding:
    target = f"""platform_name: "CUDA" device_description_str: "{card.name}"
        dnn_version_info {{ major: 9 minor: 12 }}
        gpu_device_info {{ {_SHARED} {card.details} device_memory_size: {card.memory_bytes} }}"""
    topology = get_topology_desc(card.name, "cuda", target_config=target, topology="1x1x1")
    return SingleDeviceSharding(topology.devices[0])


def compiled_for(card: Card, function: Any, *arguments: Any) -> tuple[Any, str]:
    """The program and its PTX. Nothing runs, and only the arrays' shapes are read."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=_placed_on(card)) for a in leaves]

    def flat(*leaves: Any) -> Any:
        return jax.tree.leaves(function(*eqx.combine(structure.unflatten(leaves), rest)))

    with TemporaryDirectory() as folder:
        options = CARD_OPTIONS | {"xla_dump_to": folder}
        program = jax.jit(flat, keep_unused=True).lower(*shapes).compile(options)
        assembly = "".join(path.read_text() for path in Path(folder).rglob("*.ptx"))
    if ".entry" not in assembly:
        raise RuntimeError("XLA wrote no PTX, so it cannot be searched for compare-and-swap loops.")
    return program, assembly


def demands(program: Any, assembly: str) -> Demands:
    memory = program.memory_analysis()
    held = memory.argument_size_in_bytes
    peak = held + memory.temp_size_in_bytes + memory.output_size_in_bytes
    swaps = len(_COMPARE_AND_SWAP.findall(assembly))
    return Demands(
        held, peak - memory.alias_size_in_bytes, *count_kernels(program.as_text()), swaps
    )


def count_kernels(text: str) -> tuple[int, int]:
    """In optimised HLO: how many there are, and how many are launched."""
    bodies: dict[str, list[tuple[str, str]]] = {}
    for line in text.splitlines():
        if header := re.match(r"(ENTRY )?%?([\w.-]+) \(.*\{$", line):
            body = bodies.setdefault("entry" if header[1] else header[2], [])
        elif (found := _INSTRUCTION.match(line)) and found[1] not in _FREE:
            body.append((found[1], found[2]))

    @cache
    def counts(name: str) -> tuple[int, int]:
        kernels = launches = 0
        for kind, rest in bodies[name]:
            own = (0, 0) if kind.endswith("-done") else (1, 1)
            if kind in ("while", "conditional", "call"):
                named = re.findall(
                    r"(?:body|condition|to_apply|_computations?)=(\{.*?\}|\S+)", rest
                )
                inner = [counts(part) for part in re.findall(r"[\w.-]+", " ".join(named))]
                trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
                in_turn = (max if kind == "conditional" else sum)(part[1] for part in inner)
                own = (sum(part[0] for part in inner), in_turn * (int(trips[1]) if trips else 1))
            kernels, launches = kernels + own[0], launches + own[1]
        return kernels, launches

    return counts("entry")
