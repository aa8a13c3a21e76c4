"""What only an accelerator would show. The CPU stands in for one, and faults are put in."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src import compiler
from jax._src.lax import fft as lax_fft

import jaxmag as jm
from benchmarks.gpu.cards import count_kernels
from jaxmag import compiling, memory
from jaxmag.harmonics import interpolation, recursive_sums
from jaxmag.harmonics.accuracy import Kernel
from jaxmag.harmonics.interpolation import Interpolation
from jaxmag.harmonics.oversampled import OversampledGrid
from jaxmag.harmonics.shells import Shell
from jaxmag.inversion.problem.assemble import assemble
from jaxmag.inversion.problem.forward import ForwardModel
from jaxmag.inversion.susceptibility.problem import _Picked
from jaxmag.solvers.operators import apply, apply_adjoint
from tests.support import (
    checked_product,
    random_gauss,
    relative,
    scattered,
    small_bases,
    small_layers,
    small_problem,
)


@pytest.fixture(autouse=True)
def _planned_as_for_a_gpu(monkeypatch):
    monkeypatch.setenv("JAXMAG_KERNELS", "jax")


@pytest.fixture
def card(monkeypatch):
    """Whatever is not asked to run on the CPU seems to run on a card of 1 GB."""

    def room(device=None):
        return None if jax.config.values["jax_default_device"] == jax.devices()[1] else 10**9

    monkeypatch.setattr(memory, "accelerator_bytes", room)
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: jax.devices()[bool(backend) :])


@pytest.fixture
def recompiled():
    """For a test that changes code which may be compiled already."""
    jax.clear_caches()
    yield
    jax.clear_caches()


def card_of(room):
    return SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": room})


def test_every_inverse_real_fft_gets_a_hermitian_input(monkeypatch, random, recompiled):
    """The CPU drops what is not Hermitian, so only then does a round trip give the input back."""
    original, losses = lax_fft.fft, []

    def watched(values, kind, lengths):
        result = original(values, kind, lengths)
        if kind == lax_fft.FftType.IRFFT:
            back = original(result, lax_fft.FftType.RFFT, lengths)
            loss = jnp.abs(back - values).max() / jnp.abs(values).max()
            jax.debug.callback(lambda loss: losses.append(float(loss)), loss)
        return result

    monkeypatch.setattr(lax_fft, "fft", watched)
    layers = small_layers(0.5)
    for basis, points in [
        (jm.Harmonics(1, 12), scattered(50)),
        (jm.Harmonics(240, 241), scattered(50, (0, 1))),
        (layers, layers.frame.positions(random.uniform((-3, -3, 0), (3, 3, 1), (3000, 3)))),
    ]:
        losses.clear()
        checked_product(basis.operator(points, "fast", 1e-3), random.normal(size=basis.size))
        jax.effects_barrier()
        assert losses and max(losses) < 1e-12, basis

    jax.block_until_ready(jnp.fft.irfft(jnp.array([1j, 1, 1])))
    jax.effects_barrier()
    assert max(losses) > 0.5


def test_memory_is_that_of_the_named_card_and_host_arrays_are_held_to_the_host(monkeypatch):
    small, large = card_of(10**8), card_of(10**15)
    memory.require_device_memory(1e14, "This", "Use less.", large)
    with pytest.raises(jm.InputError, match="card's memory.*0.1 GB.*75%.*MEM_FRACTION"):
        memory.require_device_memory(1e9, "This", "Use less.", small)
    with jax.default_device(jax.devices()[1]):
        assert memory.default_device() == jax.devices()[1]
    monkeypatch.setattr(memory, "default_device", lambda: small)
    memory.require_memory(2e8, "This", "Use less.")
    monkeypatch.setattr(memory, "default_device", lambda: large)
    with pytest.raises(jm.InputError, match="GB of memory, and there is"):
        memory.require_memory(1e14, "This", "Use less.")


def test_a_batch_jobs_limit_counts(monkeypatch, tmp_path):
    (tmp_path / "slurm/job/step").mkdir(parents=True)
    for folder, limit in (("slurm", "max"), ("slurm/job", "123456"), ("slurm/job/step", "max")):
        (tmp_path / folder / "memory.max").write_text(limit + "\n")
    (tmp_path / "own").write_text("0::/slurm/job/step\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUP", tmp_path / "own")
    assert memory.host_bytes() == 123456


@pytest.mark.parametrize("group", ["slurm/job", ""])
def test_a_limit_under_cgroups_version_1_counts(group, monkeypatch, tmp_path):
    """A batch job's group is a folder. A container is told its path, but sees it as the root."""
    (tmp_path / "memory/slurm/job").mkdir(parents=True)
    (tmp_path / "memory/memory.limit_in_bytes").write_text("9223372036854771712\n")
    (tmp_path / "memory" / group / "memory.limit_in_bytes").write_text("1000000000\n")
    (tmp_path / "own").write_text("5:cpu,cpuacct:/other\n4:memory:/slurm/job/step\n0::/\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUP", tmp_path / "own")
    assert memory.host_bytes() == 10**9


def test_a_run_too_large_for_the_card_is_refused(card):
    basis, data = jm.Monopoles.equal_area(6000), small_problem()[1]
    with pytest.raises(jm.InputError, match="dense method.*card's memory"):
        jm.invert(basis, data, method="dense")


def test_jaxs_own_out_of_memory_error_is_a_message(run, monkeypatch):
    monkeypatch.setattr(jm, "describe_devices", lambda: jnp.zeros(2**57).block_until_ready())
    message = run("devices", status=1)
    assert "ran out of memory" in message and "75%" in message and "Traceback" not in message


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_sound_operator_passes_the_opening_check(precision, card):
    basis, data, design = small_problem()
    options = {"method": "fast", "accuracy": 1e-4, "precision": precision}
    assembly = assemble(ForwardModel(basis), data, jm.Quadratic(1.0), **options)
    ones = np.linspace(-1, 1, basis.size)
    assert assembly.placement.is_accelerated
    assert relative(apply(assembly.forward, ones.astype(precision)), design @ ones) < 1e-3


def spoil(monkeypatch, kind, name, error=4e-3):
    sound = getattr(kind, name)
    monkeypatch.setattr(kind, name, lambda self, vector: sound(self, vector) * (1 + error))


@pytest.mark.parametrize(("product", "words"), [("mv", "direct sums"), ("rmv", "adjoint")])
def test_an_inversion_stops_on_a_wrong_operator(product, words, card, monkeypatch, recompiled):
    spoil(monkeypatch, Interpolation, product, 0.02)
    basis, data = small_bases()["harmonics"]
    with pytest.raises(jm.DeviceError, match=f"{words}.*--device cpu"):
        jm.invert(basis, data, method="fast")


def test_so_does_a_differentiable_inversion(card, monkeypatch, recompiled):
    spoil(monkeypatch, Interpolation, "mv", 0.02)
    basis, data = small_bases()["harmonics"]
    with pytest.raises(jm.DeviceError, match="direct sums"):
        jm.Inversion(basis, data, penalty=jm.Quadratic(1.0), method="fast")


def test_every_outermost_program_gets_the_options_for_a_card(monkeypatch, recompiled):
    original, options = compiler.get_compile_options, []

    def watched(**named):
        options.append(named["env_options_overrides"])
        return original(**named)

    @compiling.filter_jit
    def doubled(x):
        return compiling.jit(jnp.add)(x, x)

    monkeypatch.setattr(compiler, "get_compile_options", watched)
    monkeypatch.setattr(compiling, "default_device", lambda: card_of(10**9))
    assert doubled(np.ones(3)).tolist() == [2, 2, 2]
    assert options[-1] == compiling.CARD_OPTIONS
    # JAX refuses options for a program inside the user's own.
    assert jax.jit(lambda: doubled(np.ones(2)))().tolist() == [2, 2]


@pytest.mark.parametrize("tolerance", [1e-4, 1e-9])
def test_many_points_are_weighed_on_the_device_even_under_a_trace(tolerance, monkeypatch, random):
    monkeypatch.setattr(interpolation, "_MOST_SLOTS_ON_HOST", 0)
    basis, points = jm.Harmonics(1, 20), scattered(3000, (0, 500))
    x = random.normal(size=basis.size)

    @jax.jit
    def product(x):
        return basis.operator(points, "fast", tolerance).mv(x)

    assert relative(product(x), jm.Model(basis, x).field(points, tolerance=0)) < tolerance


def test_the_susceptibility_inversion_does_too(card, monkeypatch, recompiled):
    crust, options = small_bases()["tesseroids"][0], {"degrees": (2, 5), "start": 0.01}
    jm.invert_susceptibility(crust, random_gauss(5), **options)
    sound = _Picked.mv
    monkeypatch.setattr(
        _Picked, "mv", lambda self, x: sound(self, x) * (1.01 if memory.on_accelerator() else 1)
    )
    jax.clear_caches()
    with pytest.raises(jm.DeviceError, match="differs from the CPU's"):
        jm.invert_susceptibility(crust, random_gauss(5), **options)


def test_the_device_check_passes_a_sound_operator_and_catches_a_wrong_one(
    run, monkeypatch, recompiled
):
    flags = ("devices", "--check", "--only", "cap harmonics, fast, float64")
    assert run(*flags).splitlines()[-1].split()[-1] == "ok"
    spoil(monkeypatch, Interpolation, "mv")
    jax.clear_caches()
    assert "1 of 1 checks failed" in run(*flags, status=1)
    assert "need --check" in run("devices", "--only", "L1", status=2)
    assert "No check has" in run("devices", "--check", "--only", "nothing", status=2)


def test_the_device_check_goes_on_after_a_failure(monkeypatch):
    monkeypatch.setattr(jm.Dipoles, "operator", lambda *_: 1 / 0)
    table = jm.check_devices(only="Dipoles", progress=False)
    assert len(table) == 2 and table["result"].str.contains("ZeroDivisionError").all()


def test_launches_are_counted_through_loops():
    def function(x):
        x = jax.lax.fori_loop(0, 70, lambda _, x: jnp.sin(x), x)
        return jax.lax.while_loop(lambda x: x[0] < 9, lambda x: 2 * x, x)

    kernels, launches = count_kernels(jax.jit(function).lower(np.ones(5000)).compile().as_text())
    # Each of the 70 passes has its sine, its counter and its test.
    assert 5 <= kernels <= 12 and 3 * 70 <= launches <= 4 * 70 + 12


@pytest.mark.parametrize("degree", [12, 70])
def test_a_card_s_recurrence_in_stretches_gives_the_same_sums(degree, monkeypatch, random):
    by_degree, kernel = random.normal(size=(2, degree + 1)), Kernel(2 * degree + 8, 6, 13.0)
    coefficients = random.normal(size=(1, 2, degree + 1, degree + 1)) * np.tri(degree + 1)

    def both_ways():
        grid = OversampledGrid(by_degree, kernel, Shell(), 1e-8)
        values = apply(grid, coefficients)
        return grid.sums.restarts, values, apply_adjoint(grid, values)

    _, *expected = both_ways()
    monkeypatch.setattr(recursive_sums, "on_accelerator", lambda: True)
    restarts, *found = both_ways()
    assert restarts.shape[1] == -(-(degree + 2) // 16)
    assert max(map(relative, found, expected)) < 1e-12
