"""jit, with the compiler options that a card or a run needs."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import equinox as eqx
import jax

from jaxmag.arrays import is_traced
from jaxmag.memory import default_device

# XLA's own products fail to compile for some shapes, and at that precision cuBLAS loses nothing.
CARD_OPTIONS = {"xla_gpu_enable_triton_gemm": False}


def jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`, which on an accelerator gets the `CARD_OPTIONS`."""
    return _for_any_device(function, lambda **more: jax.jit(function, **options, **more))


def filter_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same for `eqx.filter_jit`."""
    return _for_any_device(function, lambda **more: eqx.filter_jit(function, **more))


def _for_any_device(function: Callable[..., Any], make: Callable[..., Any]) -> Callable[..., Any]:
    plain, for_a_card = make(), cache(lambda: make(**_accepted(CARD_OPTIONS)))

    @wraps(function, updated=())
    def call(*arguments: Any, **named: Any) -> Any:
        is_plain = default_device().platform == "cpu" or _is_nested(arguments, named)
        return (plain if is_plain else for_a_card())(*arguments, **named)

    return call


def _is_nested(*arguments: Any) -> bool:
    """JAX takes compiler options only for the outermost program."""
    return is_traced(arguments, jax.device_put(0))


def compiled(
    function: Callable[..., Any], *, is_brief: bool = False, donates: bool = False
) -> Callable[..., Any]:
    """`eqx.filter_jit`, with the compiler options that suit a brief run, or the first argument.

    That is an operator, or a problem with its `forward` one. A function that `donates` may write
    its results over all its arguments but the first.
    """
    nested, donated = eqx.filter_jit(function), "all-except-first" if donates else "none"

    @cache
    def outermost(is_light: bool) -> Callable[..., Any]:
        options: Any = {"donate": donated, **_compiler_options(is_light)}
        return eqx.filter_jit(function, **options)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if _is_nested(arguments):
            return nested(*arguments)
        # What lies between native kernels waits on memory, and does not repay optimising.
        busiest = getattr(arguments[0], "forward", arguments[0])
        return outermost(is_brief or has_native_parts(busiest))(*arguments)

    return call


def has_native_parts(operator: Any) -> bool:
    """Whether any step of an operator runs in a native kernel."""

    def is_native(node: Any) -> bool:
        return hasattr(type(node), "handler") and bool(node.instruction_set)

    return any(map(is_native, jax.tree.leaves(operator, is_leaf=is_native)))


@cache
def _compiler_options(is_light: bool) -> dict[str, Any]:
    # AVX-512 has a much quicker reciprocal square root.
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512, **CARD_OPTIONS}
    if is_light and jax.default_backend() == "cpu":
        options |= {
            "xla_cpu_use_fusion_emitters": False,
            "xla_backend_optimization_level": 1,
            "xla_llvm_disable_expensive_passes": True,
        }
    return _accepted(options) or (_compiler_options(False) if is_light else _accepted(CARD_OPTIONS))


def _accepted(options: dict[str, Any]) -> dict[str, Any]:
    """As jit's keywords, or none if this version of XLA does not know them all."""
    return {"compiler_options": options} if _are_known(tuple(options.items())) else {}


@cache
def _are_known(options: tuple[tuple[str, Any], ...]) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True
