"""The native path beside the JAX path: the same operator under every transformation."""

import json
import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.arrays import to_device
from jaxmag.native import build, library
from tests.support import random_gauss, relative, scattered, small_problem

TOLERANCE = 1e-8


def native_calls(function, *arguments):
    return jax.jit(function).lower(*arguments).as_text().count("custom_call @jaxmag_")


@pytest.fixture
def operators(native, monkeypatch):
    """Near and far points, so that every kernel takes part."""
    basis, points = jm.Monopoles.equal_area(300, depth_km=100), scattered(200, (0, 900))
    ours = to_device(basis.operator(points, "fast", TOLERANCE))
    monkeypatch.setenv(library.SWITCH, "jax")
    return ours, to_device(basis.operator(points, "fast", TOLERANCE))


@pytest.mark.slow
def test_jit_vmap_grad_and_jvp(operators, random):
    batch, image = to_device((random.normal(size=(300, 2)), random.normal(size=(200, 3))))

    @eqx.filter_jit
    def transformed(operator):
        def cost(x):
            return jnp.sum(jnp.sin(operator.mv(x)))

        return (
            jax.vmap(operator.mv, 1)(batch),
            operator.rmv(image),
            jax.grad(lambda x: jnp.sum(operator.mv(x) ** 2))(batch[:, 0]),
            jax.jvp(operator.mv, (batch[:, 0],), (batch[:, 1],))[1],
            jax.jvp(jax.grad(cost), (1e-3 * batch[:, 0],), (batch[:, 1],))[1],
        )

    for ours, theirs in zip(*map(transformed, operators), strict=True):
        assert relative(ours, theirs) < 10 * TOLERANCE
    assert [native_calls(lambda o, x: o.mv(x), o, batch[:, 0]) > 0 for o in operators] == [1, 0]


def test_derivatives_reach_a_model_through_the_native_sums(native):
    model, points = random_gauss(6), scattered(20)

    def power(coefficients):
        return jnp.sum(jm.GaussCoefficients(coefficients).field(points) ** 2)

    # The power is a quadratic form, so its slope along the model is twice itself.
    slope = jax.jit(jax.grad(power))(model.coefficients)
    assert np.vdot(slope, model.coefficients) == pytest.approx(2 * power(model.coefficients))
    assert native_calls(power, model.coefficients) == 1


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_an_exported_program_needs_no_library(platform, native, random):
    basis, vector = jm.Harmonics(1, 8), random.normal(size=80)
    operator = to_device(basis.operator(scattered(50), "fast", 1e-6))
    exported = jax.export.export(jax.jit(lambda x: operator.mv(x)), platforms=[platform])(vector)
    assert "@jaxmag_" not in exported.mlir_module()
    if platform == "cpu":
        assert relative(exported.call(vector), operator.mv(vector)) < 1e-12


@pytest.mark.heavy
@pytest.mark.slow
def test_sharded_native_inversion_matches_the_jax_path(native, monkeypatch, tmp_path):
    basis, data, _ = small_problem()
    options = {"penalty": jm.Quadratic(3.0), "method": "fast", "tolerance": 1e-6}
    ours = jm.invert(basis, data, **options, devices=jax.devices()[:2])
    monkeypatch.setenv(library.SWITCH, "jax")
    theirs = jm.invert(basis, data, **options)
    assert ours.converged and theirs.converged
    assert relative(ours.model.parameters, theirs.model.parameters) < 1e-5
    ours.save(tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["kernels"] == native
    assert theirs.summary()["kernels"] == "jax"


def test_the_switch(run, native, monkeypatch):
    assert f"Kernels: native, {native}." in run("devices")
    monkeypatch.setenv(library.SWITCH, "JAX")
    assert "Kernels: JAX, because JAXMAG_KERNELS says so." in run("devices")
    monkeypatch.setenv(library.SWITCH, "quick")
    assert "must be one of auto, jax, avx512, avx2, portable" in run("devices", status=2)


@pytest.mark.parametrize(
    ("module", "name", "value", "reason"),
    [
        (build, "LIBRARY", Path("absent.so"), "were not built"),
        (build, "LIBRARY", Path(__file__), "do not load"),
        (build, "fingerprint", lambda: "other", "older than their sources"),
        (library, "_interface_version", lambda: (0, 1), "built for another jaxlib"),
    ],
)
def test_an_unusable_library_leaves_the_jax_path(module, name, value, reason, native, monkeypatch):
    monkeypatch.setattr(module, name, value)
    monkeypatch.setattr(library, "_load", library._load.__wrapped__)
    monkeypatch.delenv(library.SWITCH, raising=False)
    assert library.instruction_set() is None
    assert reason in jm.describe_devices()
    monkeypatch.setenv(library.SWITCH, "portable")
    with pytest.raises(jm.InputError, match=reason):
        library.instruction_set()


def test_without_a_compiler_the_build_says_so_and_keeps_what_is_there():
    before = build.LIBRARY.exists() and build.LIBRARY.stat().st_mtime
    environment = os.environ | {"CXX": "no-such-compiler"}
    ended = subprocess.run(
        [sys.executable, "-P", build.__file__], env=environment, capture_output=True, text=True
    )
    assert ended.returncode == 1 and "were not built" in ended.stderr
    assert before == (build.LIBRARY.exists() and build.LIBRARY.stat().st_mtime)
