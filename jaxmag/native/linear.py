"""A native linear operator as one JAX primitive, with the rules that its JAX copy has for free."""

from abc import abstractmethod
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmag.arrays import Array, transpose

Shape = tuple[int, ...]


class NativeOperator(eqx.Module):
    """Its arrays go to the C++ `handler` in the order of its fields.

    `definition` is the same product in JAX. It runs on other platforms, in exported programs,
    and where `instruction_set` is empty.
    """

    handler: ClassVar[str]
    #: The field that the handler also reads in float32 when it sums in float64.
    may_be_rounded: ClassVar[str] = ""

    # A subclass has these two as fields or as properties.
    if TYPE_CHECKING:

        @property
        def instruction_set(self) -> str: ...

        @property
        def shapes(self) -> tuple[Shape, Shape]:
            """Of what the forward product takes and gives."""

    @property
    def scratch(self) -> Shape:
        """The room that the handler needs."""
        return (1,)

    @abstractmethod
    def definition(self, vector: Array) -> Array:
        """The forward product in JAX."""

    def adjoint(self, vector: Array) -> Array:
        """The adjoint product in JAX."""
        return transpose(self.definition, self.shapes[0], vector)

    def mv(self, vector: Array) -> Array:
        return self._bound(vector, False) if self.instruction_set else self.definition(vector)

    def rmv(self, vector: Array) -> Array:
        return self._bound(vector, True) if self.instruction_set else self.adjoint(vector)

    def _bound(self, vector: Array, is_adjoint: bool) -> Array:
        # The handlers trust these shapes and types.
        if vector.shape != self.shapes[is_adjoint]:
            raise ValueError(f"Expected the shape {self.shapes[is_adjoint]}, not {vector.shape}.")
        leaves, structure = jax.tree.flatten(self)
        is_real = [jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves]
        dtype = jnp.result_type(vector, *compress(leaves, is_real))
        kept: Any = getattr(self, self.may_be_rounded, None)
        plan = [
            jnp.asarray(
                leaf, dtype if real and not (leaf is kept and kept.dtype == "float32") else None
            )
            for leaf, real in zip(leaves, is_real, strict=True)
        ]
        vector = jnp.asarray(vector, dtype)
        shape = self.shapes[not is_adjoint]
        return _product.bind(vector, *plan, structure=structure, shape=shape, is_adjoint=is_adjoint)


def storage_type(tolerance: float) -> Any:
    """For a field that `may_be_rounded`, which is most of a plan's memory."""
    return np.float32 if tolerance >= 1e-6 else np.float64


def _defined(vector: Array, *plan: Array, structure: Any, shape: Shape, is_adjoint: bool) -> Array:
    operator = structure.unflatten(plan)
    return operator.adjoint(vector) if is_adjoint else operator.definition(vector)


def _native(vector: Array, *plan: Array, structure: Any, shape: Shape, is_adjoint: bool) -> Array:
    operator = structure.unflatten(plan)
    results = [jax.ShapeDtypeStruct(s, vector.dtype) for s in (shape, operator.scratch)]
    return jax.ffi.ffi_call(operator.handler, results)(
        vector, *plan, is_adjoint=is_adjoint, instruction_set=operator.instruction_set
    )[0]


def _lower_for_cpu(context: Any, *operands: Any, **fixed: Any) -> Any:
    # An exported program must run where the library is not loaded.
    lowering = getattr(context.module_context, "lowering_parameters", None)
    function = _defined if getattr(lowering, "for_export", False) else _native
    return mlir.lower_fun(function, multiple_results=False)(context, *operands, **fixed)


def _tangent(primals: Any, tangents: Any, **fixed: Any) -> tuple[Array, Array]:
    if all(type(tangent) is ad.Zero for tangent in tangents[1:]):
        change = _product.bind(tangents[0], *primals[1:], **fixed)
        return _product.bind(*primals, **fixed), change
    filled = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(partial(_defined, **fixed), tuple(primals), filled)


def _transposed(cotangent: Any, vector: Any, *plan: Array, **fixed: Any) -> list[Any]:
    turned = fixed | {"shape": vector.aval.shape, "is_adjoint": not fixed["is_adjoint"]}
    return [_product.bind(ad.instantiate_zeros(cotangent), *plan, **turned), *[None] * len(plan)]


def _batched(operands: Any, axes: Any, **fixed: Any) -> tuple[Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    mapped = [None if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]

    def one(parts: list[Array | None]) -> Array:
        filled = (x if part is None else part for x, part in zip(operands, parts, strict=True))
        return _product.bind(*filled, **fixed)

    return jax.lax.map(one, mapped), 0


_product = Primitive("jaxmag_native_product")
_product.def_impl(jax.jit(_product.bind, static_argnames=("structure", "shape", "is_adjoint")))
_product.def_abstract_eval(lambda x, *_, shape, **__: jax.core.ShapedArray(shape, x.dtype))
mlir.register_lowering(_product, mlir.lower_fun(_defined, multiple_results=False))
mlir.register_lowering(_product, _lower_for_cpu, platform="cpu")
ad.primitive_jvps[_product] = _tangent
ad.primitive_transposes[_product] = _transposed
batching.primitive_batchers[_product] = _batched
