"""Checking the settings that fix a problem's operators, and settling those left open."""

from collections.abc import Sequence
from dataclasses import replace

import jax

from jaxmag.arrays import precision_type
from jaxmag.errors import InputError
from jaxmag.geometry.grids import surface_grid
from jaxmag.harmonics.accuracy import check_tolerance
from jaxmag.inversion.problem.accuracy import Accuracy
from jaxmag.inversion.problem.assembly import Assembly
from jaxmag.inversion.problem.forward import ForwardModel
from jaxmag.inversion.problem.needs import Needs
from jaxmag.inversion.problem.nuisance import Terms
from jaxmag.inversion.problem.placement import OneDevice, place
from jaxmag.inversion.problem.row_sample import MORE_FOR_A_NORM
from jaxmag.observations.data import Observations
from jaxmag.solvers.penalties import Penalty

METHODS = ("auto", "fast", "direct", "dense")


def assemble(
    forward_model: ForwardModel,
    data: Observations,
    penalty: Penalty,
    *,
    method: str,
    accuracy: float,
    precision: str,
    devices: Sequence[jax.Device] | None = None,
    tolerance: float | None = None,
    nuisance: tuple[Terms, ...] = (),
    shortcuts: bool = True,
    pooled: bool = False,
    may_whiten: bool = False,
) -> Assembly:
    """Refuse what cannot work, and choose the method. Nothing is planned yet.

    With a `tolerance`, the fast operators become as much finer than `accuracy` as it calls for.
    The data are `pooled` if every process of the devices holds all of them.
    """
    basis = forward_model.basis
    check_tolerance(accuracy)
    if method not in METHODS:
        raise InputError(f"The method must be one of {METHODS}, not {method!r}.")
    count = penalty.surface_points(basis.size)
    if count is not None and basis.cap is not None:
        raise InputError("The surface penalties cover the globe, so they need a global basis.")
    placement = place(data, precision_type(precision), devices, pooled)
    forward_model.check(data)
    assembly = Assembly(
        forward_model=forward_model,
        placement=placement,
        surface=None if count is None else surface_grid(count, basis.body),
        method=method,
        accuracy=Accuracy(stated=accuracy, precision=placement.dtype.name, is_fast=False),
        nuisance=nuisance,
        shortcuts=shortcuts,
        sample_enlargement=MORE_FOR_A_NORM if shortcuts and penalty.uses_splitting else 1.0,
    )
    if method != "dense":
        basis._linear_solver.check(penalty, placement.team.size, assembly.has_free_terms)

    if method == "auto":
        method = forward_model.usual_method or Needs(assembly).quickest_method()
    elif method == "fast" and not basis.has_fast_path:
        method = "direct"
    planned = replace(assembly.accuracy, is_fast=method == "fast")
    if shortcuts:
        planned = replace(planned, step_lenience=forward_model.step_lenience)
    if tolerance is not None:
        usual = forward_model.usual_amplification(data, penalty, may_whiten and shortcuts)
        planned = replace(planned, tolerance=tolerance).refined(usual)
        if devices is None and method == "fast" and forward_model.can_round_sizes:
            placement = OneDevice(data, placement.dtype, is_rounded=True)
    assembly = replace(assembly, method=method, accuracy=planned, placement=placement)
    Needs(assembly).check(penalty)
    return assembly
