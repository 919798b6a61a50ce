"""Dispatch on the type of an array, and the modes in which a layer runs."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import *

import sionna_ddsp as ddsp
from sionna_ddsp.backend import _numpy_execution, ops

# A call of each primitive on complex z and positive x, both [2, 3, 3].
CALLS = {
    "const": lambda z, x: ops.const(np.eye(3), x),
    "to_precision": lambda z, x: ops.to_precision(x, "double"),
    "to_complex": lambda z, x: ops.to_complex(x),
    "complex": lambda z, x: ops.complex(x, 2 * x),
    "scale": lambda z, x: ops.scale(z, x[:, :1]),
    "abs2": lambda z, x: ops.abs2(z),
    "expj": lambda z, x: ops.expj(x),
    "sigmoid": lambda z, x: ops.sigmoid(x),
    "maximum": lambda z, x: ops.maximum(x, 1.5),
    "where": lambda z, x: ops.where(x > 1.5, z, -z),
    "permute_dims": lambda z, x: ops.permute_dims(z, [2, 0, 1]),
    "concat": lambda z, x: ops.concat([z, -z], 1),
    "unstack": lambda z, x: ops.stack(ops.unstack(z, 1), 2),
    "pad": lambda z, x: ops.pad(z, 1, 2),
    "roll": lambda z, x: ops.roll(z, -1, 2),
    "take": lambda z, x: ops.take(z, np.array([[2, 0], [1, 1]]), 1),
    "top_k": lambda z, x: ops.take_along_axis(x, ops.top_k(x, 2)),
    "sum": lambda z, x: ops.sum(z, (0, 2), True),
    "mean": lambda z, x: ops.mean(x, 1),
    "max": lambda z, x: ops.max(x, (1, 2)),
    "real_dot": lambda z, x: ops.real_dot(z, z * z, (0, 2)) + ops.real_dot(z, -z, (1, 2)),
    "matmul": lambda z, x: ops.matmul(z, z[0], adjoint_a=True, transpose_b=True),
    "einsum": lambda z, x: ops.einsum("abc,acd->bd", z, z),
    "solve_lower": lambda z, x: ops.solve_lower(ops.cholesky(make_gram(z)), z, adjoint=True),
    "eigh": lambda z, x: ops.eigh(make_gram(z))[0],
    "fft": lambda z, x: ops.fft(z) + ops.ifft(z),
    "loop": lambda z, x: ops.loop(5, lambda _, s: (s[0] - 1,), (x,), lambda s: s[0])[0],
}


def make_gram(z):
    return ops.matmul(z, z, adjoint_a=True) + ops.const(np.eye(3) + 0j, z)


@pytest.mark.parametrize("name", CALLS)
@given(seed=st.integers(0, 99))
def test_a_primitive_follows_the_type_of_its_array_and_both_namespaces_agree(name, seed):
    rng = np.random.default_rng(seed)
    arrays = normal(rng, 2, 3, 3).astype(np.complex64), 1 + rng.random((2, 3, 3), np.float32)
    on_numpy = CALLS[name](*arrays)
    on_tensors = CALLS[name](*(ops.convert(x, "single") for x in arrays))
    assert isinstance(on_numpy, np.ndarray) and not isinstance(on_tensors, np.ndarray)
    np.testing.assert_allclose(on_numpy, array(on_tensors), 1e-4, 1e-4, strict=True)


def test_a_new_constant_at_the_address_of_a_freed_one_is_converted_anew():
    for like in np.ones(1, np.float32), ops.convert(1.0, "single"):
        for value in range(5):
            assert (array(ops.const(np.full(2**12, float(value)), like)) == value).all()


def test_a_whole_call_gives_the_same_without_kernels_and_on_any_threads(monkeypatch):
    grid = make_grid(14, 160, 14)
    _, _, y, _, no = simulate(grid, tdl_c(), 15, batch=16)  # two chunks
    layer, results = ddsp.IterativeReceiver(grid, 2), []
    for threads in (1, 3):
        monkeypatch.setattr(ops, "num_threads", lambda n=threads: n)
        results.append(array(layer(y, no)))
    assert (results[0] == results[1]).all()
    monkeypatch.setenv("SIONNA_DDSP_KERNELS", "0")
    with mock.patch.object(_numpy_execution, "map_frames", side_effect=AssertionError):
        assert error_db(results[0][:2], layer(y[:2], no)) < -40


def test_an_unknown_switch_is_refused(monkeypatch):
    monkeypatch.setenv("SIONNA_DDSP_KERNELS", "off")
    frame = Frame(make_grid())
    with pytest.raises(ValueError, match="SIONNA_DDSP_KERNELS=off is unknown: use 0"):
        ddsp.CGEqualizer(frame.grid)(frame.y, frame.h, 0.0, 0.1)


@pytest.mark.skipif(ops.NAME != "torch", reason="XLA holds its constants in the program")
def test_the_tensor_code_converts_constants_once_and_seldom_waits_for_the_host(monkeypatch):
    import torch

    monkeypatch.setenv("SIONNA_DDSP_KERNELS", "0")
    frame = Frame(make_grid(num_guard_carriers=(1, 1)), bits=4)
    y, no = ops.convert(frame.y, "single"), ops.convert(frame.no, "single")
    layer = ddsp.IterativeReceiver(frame.grid, 4, num_iter=3)

    def counts():
        with torch.profiler.profile() as run:
            layer(y, no)
        names = [event.name for event in run.events()]
        return names.count("aten::lift_fresh"), names.count("aten::_local_scalar_dense")

    ops._native._upload_small.cache_clear()
    with torch.inference_mode():
        first, (converted, waits) = counts()[0], counts()
    assert first > 10 and converted == 0
    # One for each step of conjugate gradients and each ICI term, to see whether it is needed.
    assert 0 < waits < 100
    layer(y.requires_grad_(), no).sum().backward()  # on the constants of `inference_mode`
    assert y.grad.isfinite().all()
