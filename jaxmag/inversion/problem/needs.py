"""The time and memory that an assembled problem needs, and the method that follows from them."""

from dataclasses import dataclass
from functools import cached_property

from jaxmag.inversion.problem.assembly import Assembly
from jaxmag.inversion.problem.cost import Cost
from jaxmag.inversion.problem.forward import matrix_free
from jaxmag.memory import device_bytes, require_device_memory, require_memory
from jaxmag.solvers.penalties import Penalty
from jaxmag.solvers.splitting import REMEMBERED_SEARCHES

# So many products are assumed when the fast method's planning is weighed against direct sums.
_TYPICAL_PRODUCTS = 400
# Where a sample shapes the steps, about this many products still take all the data.
_EXACT_PRODUCTS = 40
# A multiplication and an addition of a dense matrix product, on two cores.
_DENSE_SECONDS = 3e-11
# Making a row and the later products with it cost as much as this many more columns would.
_DENSE_OVERHEAD_COLUMNS = 4000
# About three seconds of dense work, which is less than the fast path takes to plan and compile.
_MOST_DENSE_WORK = 1e11
# Reading, checking and weighing a datum on the host.
_HOST_SECONDS_PER_DATUM = 4e-6
# The peak of planning on the host, for each datum.
_HOST_BYTES_PER_DATUM = 350
# And for each site.
_HOST_BYTES_PER_SITE = 250
# The solver keeps this many vectors of the rows at once.
_ROW_VECTORS = 8
# A site has this many interpolation weights.
_SITE_WEIGHTS = 28
# They are stored in float32 unless the operator is finer than this.
_FINEST_ROUNDED = 1e-5


@dataclass(frozen=True)
class Needs:
    """Estimates from the sizes alone. Nothing is planned for them."""

    assembly: Assembly

    def quickest_method(self) -> str:
        """What "auto" stands for."""
        basis, placement = self.assembly.basis, self.assembly.placement
        is_quick = self._dense_work < _MOST_DENSE_WORK or not basis.has_fast_path
        is_quick &= basis.size <= basis._linear_solver.most_dense_parameters
        is_small = is_quick and self._dense_bytes < min(map(device_bytes, placement.devices)) / 3
        quicker = basis.quicker_method(placement.data.sites, _TYPICAL_PRODUCTS)
        return placement.team.gather("dense" if is_small else quicker)[0]

    def check(self, penalty: Penalty) -> None:
        """Refuse what fits neither the host nor each device."""
        method, basis, placement = (
            self.assembly.method,
            self.assembly.basis,
            self.assembly.placement,
        )
        what = f"The {method} method for {placement.data.size:,} data and {basis.size:,} parameters"
        remedy = "Use fewer data, fewer parameters or more devices."
        if method == "dense":
            remedy = f"Use the {'fast' if basis.has_fast_path else 'direct'} method."
        require_memory(self.host_bytes, what, remedy)
        if placement.is_accelerated:
            for device in placement.devices:
                require_device_memory(self.card_bytes(penalty), what, remedy, device)

    def cost(self, penalty: Penalty) -> Cost:
        """With the usual number of products."""
        assembly, basis, data = self.assembly, self.assembly.basis, self.assembly.data
        card_bytes = self.card_bytes(penalty) if assembly.placement.is_accelerated else None
        if assembly.method == "dense":
            seconds = (self._dense_work + 10 * basis.size**3) * _DENSE_SECONDS
            return Cost(seconds, self.host_bytes, "--method auto, or fewer --sources", card_bytes)
        products, remedy = basis._linear_solver.usual_products(penalty), basis._quicker_settings()
        if assembly.method == "direct" and basis.quicker_method(data.sites, products) == "fast":
            remedy = "--method fast"
        seconds = (products * assembly.sampled_share + _EXACT_PRODUCTS) * self._product_cost[0]
        seconds += _HOST_SECONDS_PER_DATUM * data.size
        return Cost(seconds, self.host_bytes, remedy, card_bytes)

    @property
    def host_bytes(self) -> float:
        """Planning takes this much on the host, whatever the device."""
        data = self.assembly.data
        planned: float = _HOST_BYTES_PER_DATUM * data.size + _HOST_BYTES_PER_SITE * data.sites.size
        planned += self._product_cost[1]
        return max(planned, self._dense_bytes if self.assembly.method == "dense" else 0)

    def card_bytes(self, penalty: Penalty) -> float:
        """The solver's arrays and temporaries on each accelerator.

        The counts follow what XLA's compiler reports, which `make gpu-compile` checks.
        """
        assembly, data, number = self.assembly, self.assembly.data, self.assembly.dtype.itemsize
        method, error = assembly.method, assembly.accuracy.error
        if method == "dense":
            return self._dense_bytes
        ends = 1 + (data.sites.size > data.records)
        by_row = (1 + ends) * (3 * number + 4) + _ROW_VECTORS * number
        weight = number if error < _FINEST_ROUNDED else 4
        by_site = 3 * number + (_SITE_WEIGHTS * weight if method == "fast" else 3 * number)
        shared = assembly.basis._card_bytes(data.sites, matrix_free(method), error)
        if penalty.uses_splitting:
            shared += REMEMBERED_SEARCHES * (2 * assembly.size + self._rows - data.size) * number
        spread = (by_row * data.size + by_site * data.sites.size) / len(assembly.placement.devices)
        return spread + shared

    @property
    def _rows(self) -> int:
        surface = self.assembly.surface
        return self.assembly.data.size + (surface.size if surface else 0)

    @property
    def _dense_work(self) -> int:
        """The normal matrix costs rows x size^2 once, and each product rows x size."""
        size = self.assembly.basis.size
        return self._rows * size * (size + _DENSE_OVERHEAD_COLUMNS)

    @property
    def _dense_bytes(self) -> int:
        size = self.assembly.forward_model.size
        return 8 * size * (3 * self._rows + 5 * size)

    @cached_property
    def _product_cost(self) -> tuple[float, float]:
        assembly = self.assembly
        method, accuracy = matrix_free(assembly.method), assembly.accuracy.of_data
        return assembly.basis._product_cost(assembly.data.sites, method, accuracy)
