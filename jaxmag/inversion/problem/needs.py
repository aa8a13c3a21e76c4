"""The time and memory that an assembled problem needs, and the method that follows from them."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from jaxmag.inversion.problem.cost import Cost
from jaxmag.memory import device_bytes, require_device_memory, require_memory
from jaxmag.solvers.penalties import Penalty
from jaxmag.solvers.splitting import REMEMBERED_SEARCHES

if TYPE_CHECKING:
    from jaxmag.inversion.problem.assembly import Assembly

_TYPICAL_PRODUCTS = 400
# Products with and without ADMM, in data space, and with all the data.
_USUAL_PRODUCTS, _DATA_SPACE_PRODUCTS, _EXACT_PRODUCTS = {False: 1000, True: 8000}, 100, 40
_DENSE_SECONDS, _MOST_DENSE_LAYER_SOURCES = 3e-11, 1500
# The solver's vectors of rows, and a point's interpolation weights, which are mostly in float32.
_ROW_VECTORS, _SITE_WEIGHTS, _FINEST_ROUNDED = 8, 28, 1e-5


@dataclass(frozen=True)
class Needs:
    """Estimates from the sizes alone. Nothing is planned for them."""

    assembly: "Assembly"

    def quickest_method(self) -> str:
        """What "auto" stands for."""
        basis, placement = self.assembly.basis, self.assembly.placement
        # The normal matrix costs rows x size^2 once, and each product rows x size.
        is_quick = self._rows * basis.size * (basis.size + 4000) < 1e11 or not basis.has_fast_path
        # In data space a few steps do, and the dense factor would cost more than all of them.
        is_quick &= not basis._solves_in_data_space or basis.size <= _MOST_DENSE_LAYER_SOURCES
        is_small = is_quick and self._dense_bytes < min(map(device_bytes, placement.devices)) / 3
        quicker = basis.quicker_method(placement.data.sites, _TYPICAL_PRODUCTS)
        return placement.processes.gather("dense" if is_small else quicker)[0]

    def check(self, penalty: Penalty) -> None:
        """Refuse what fits neither the host nor each device."""
        own, remedy = self.assembly, "Use fewer data, fewer parameters or more devices."
        what = (
            f"The {own.method} method for {own.data.size:,} data and {own.basis.size:,} parameters"
        )
        if own.method == "dense":
            remedy = f"Use the {'fast' if own.basis.has_fast_path else 'direct'} method."
        require_memory(self.host_bytes, what, remedy)
        if own.placement.is_accelerated:
            for device in own.placement.devices:
                require_device_memory(self.card_bytes(penalty), what, remedy, device)

    def cost(self, penalty: Penalty) -> Cost:
        """With the usual number of products."""
        own, basis, data = self.assembly, self.assembly.basis, self.assembly.data
        size, products = basis.size, _USUAL_PRODUCTS[penalty.uses_splitting]
        card_bytes = self.card_bytes(penalty) if own.placement.is_accelerated else None
        if own.method == "dense":
            seconds = (self._rows * size * (size + 4000) + 10 * size**3) * _DENSE_SECONDS
            return Cost(seconds, self.host_bytes, "--method auto, or fewer --sources", card_bytes)
        remedy = "fewer --sources, a larger --tolerance, or a sample of the data"
        if basis._solves_in_data_space:
            products, remedy = _DATA_SPACE_PRODUCTS, "a larger --depth or --thinning"
        elif basis.cap is not None:
            remedy = "--layers for a survey; else a smaller --kmax or fewer --sources"
        if own.method == "direct" and basis.quicker_method(data.sites, products) == "fast":
            remedy = "--method fast"
        seconds = (products * own.sampled_share + _EXACT_PRODUCTS) * self._product_cost[0]
        return Cost(seconds + 4e-6 * data.size, self.host_bytes, remedy, card_bytes)

    @property
    def host_bytes(self) -> float:
        """Planning takes this much on the host, whatever the device."""
        data = self.assembly.data
        planned = 350 * data.size + 250 * data.sites.size + self._product_cost[1]
        return max(planned, self._dense_bytes * (self.assembly.method == "dense"))

    def card_bytes(self, penalty: Penalty) -> float:
        """The solver's arrays and temporaries on each accelerator.

        The counts follow what XLA's compiler reports, which `make gpu-compile` checks.
        """
        own, data, number = self.assembly, self.assembly.data, self.assembly.dtype.itemsize
        if own.method == "dense":
            return self._dense_bytes
        ends = 1 + (data.sites.size > data.records)
        by_row = (1 + ends) * (3 * number + 4) + _ROW_VECTORS * number
        weight = number if own.operator_error < _FINEST_ROUNDED else 4
        by_site = 3 * number + (_SITE_WEIGHTS * weight if own.method == "fast" else 3 * number)
        shared = own.basis._card_bytes(data.sites, own.way, own.operator_error)
        if penalty.uses_splitting:
            shared += REMEMBERED_SEARCHES * (2 * own.size + self._rows - data.size) * number
        spread = (by_row * data.size + by_site * data.sites.size) / len(own.placement.devices)
        return spread + shared

    @property
    def _rows(self) -> int:
        surface = self.assembly.surface
        return self.assembly.data.size + (surface.size if surface else 0)

    @property
    def _dense_bytes(self) -> int:
        size = self.assembly.field_size
        return 8 * size * (3 * self._rows + 5 * size)

    @cached_property
    def _product_cost(self) -> tuple[float, float]:
        own = self.assembly
        return own.basis._product_cost(own.data.sites, own.way, own.accuracy * own.refinement)
