"""What holds for every public layer, on both frameworks."""

import copy
import gc
import json
import pickle
from pathlib import Path

import keras
import numpy as np
import pytest
from contract_cases import (
    LAYERS,
    NO_GRADIENT,
    RANDOM,
    contract_grid,
    flatten,
    make_layer,
    make_values,
)
from reference import array, error_db, normal
from sionna.phy import Block, config

import sionna_ddsp as ddsp
from sionna_ddsp.backend import ops

if ops.NAME == "tensorflow":
    import tensorflow as tf
else:
    import torch

every_layer = pytest.mark.parametrize("name", LAYERS)
receivers = pytest.mark.parametrize("name", [n for n in LAYERS if "y" in LAYERS[n][1]])
SIGNALS = ("x", "sent", "y", "h_hat", "llr")
STORED = Path(__file__).parent / "data" / "outputs.npz"


@pytest.fixture(
    params=["1", pytest.param("0", marks=pytest.mark.one_framework)], ids=["kernels", "tensors"]
)
def kernels(request, monkeypatch):
    monkeypatch.setenv("SIONNA_DDSP_KERNELS", request.param)
    return request.param


def inputs_of(name, layer, batch=3, precision="single", **changes):
    values = make_values(getattr(layer, "grid", None) or contract_grid(), batch) | changes
    return [ops.convert(values[key], precision) for key in LAYERS[name][1]]


def run(layer, *inputs):
    config.seed = 7
    return [array(v) for v in flatten(layer(*inputs))]


def assert_close(outputs, expected, db=-80):
    for ours, theirs in zip(outputs, expected, strict=True):
        assert error_db(ours, theirs) < db


def use_tensors_in_chunks_of(frames, monkeypatch):
    monkeypatch.setenv("SIONNA_DDSP_KERNELS", "0")
    monkeypatch.setattr(ops._execution, "_CHUNK", frames * 2 * 6 * 15)


def test_no_layer_is_left_out():
    classes = {name: getattr(ddsp, name) for name in ddsp.__all__}
    layers = {n for n, c in classes.items() if isinstance(c, type) and issubclass(c, keras.Layer)}
    assert layers == set(LAYERS)


@every_layer
def test_it_sits_in_the_users_containers(name):
    layer = make_layer(name)
    inputs = inputs_of(name, layer)

    def holding(base, method):
        def init(self):
            base.__init__(self)
            self.layer = layer

        return type("Holder", (base,), {"__init__": init, method: lambda self, v: self.layer(*v)})()

    holders = [holding(keras.Model, "call"), holding(Block, "call")]
    if ops.NAME == "torch":
        holders.append(holding(torch.nn.Module, "forward"))
        assert len(list(holders[-1].parameters())) == len(layer.weights)
    for holder in holders:
        holder(inputs)  # building may draw random numbers
        assert_close(run(holder, inputs), run(layer, *inputs))


@every_layer
def test_its_config_round_trips(name):
    layer = make_layer(name, precision="double")
    if name == "ICIChannel":
        with pytest.raises(NotImplementedError, match=r"cannot be saved.*PaperChannel"):
            layer.get_config()
        return
    twin = type(layer).from_config(json.loads(json.dumps(layer.get_config())))
    inputs = inputs_of(name, layer, precision="double")
    assert_close(run(twin, *inputs), run(layer, *inputs), -200)


def trained_link(name, fraction=0.7, **options):
    """The layer and a mapper on one grid, with weights unlike their first values."""
    config.seed = 1  # for the same embedded pilots
    grid = contract_grid(trainable=True)
    layer, mapper = (make_layer(n, grid, **options) for n in (name, "DDPilotMapper"))
    for weight in layer.weights:
        weight.assign(np.full(weight.shape, fraction))
    mapper.pilot_power.assign(fraction)
    return layer, mapper


@every_layer
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_is_whole_and_apart_and_keeps_one_pilot_power(name, clone):
    layer, mapper = trained_link(name, precision="double")
    inputs = inputs_of(name, layer, precision="double")
    expected = run(layer, *inputs)
    twin, its_mapper, power = clone([layer, mapper, mapper.pilot_power])
    assert twin.name == layer.name
    assert_close(run(twin, *inputs), expected, -200)
    assert its_mapper.pilot_power is power is getattr(twin, "pilot_power", power)
    power.assign(0.2)
    assert mapper.pilot_power.fraction == pytest.approx(0.7)


@pytest.mark.skipif(ops.NAME != "torch", reason="a state_dict is PyTorch's")
@every_layer
def test_a_state_dict_loads_into_a_second_instance(name):
    first, second = (torch.nn.ModuleList(trained_link(name, f)) for f in (0.7, 0.3))
    inputs = inputs_of(name, first[0])
    expected = run(first[0], *inputs)
    assert list(first.state_dict()) == list(second.state_dict())
    second.load_state_dict(first.state_dict())
    assert second[1].pilot_power.fraction == pytest.approx(0.7)
    for ours, theirs in zip(second[0].weights, first[0].weights, strict=True):
        assert (array(ours.value) == array(theirs.value)).all()
    assert_close(run(second[0], *inputs), expected, -200)


@every_layer
def test_double_precision_is_real(name):
    config.precision = "double"
    layer = make_layer(name)
    inputs = inputs_of(name, layer, precision="double")
    outputs = run(layer, *inputs)
    assert all(v.dtype in (np.float64, np.complex128) for v in outputs)
    # A change far below single precision must come through, and in proportion.
    nudge = ops.convert(normal(np.random.default_rng(0), *inputs[0].shape), "double")
    nudge = nudge if ops.is_complex(inputs[0]) else ops.real(nudge)
    small, large = (
        run(layer, inputs[0] + step * nudge, *inputs[1:])[0] - outputs[0] for step in (1e-10, 1e-9)
    )
    assert error_db(10 * small, large) < -30


@receivers
def test_frames_are_independent_and_no_takes_any_form(name, kernels):
    layer = make_layer(name)
    inputs = inputs_of(name, layer)
    together = run(layer, *inputs)
    assert_close(run(layer, *(v[1:2] for v in inputs[:-1]), 0.05), [v[1:2] for v in together])
    assert_close(run(layer, *inputs[:-1], np.full((3, 1, 2), 0.05)), together)


@pytest.mark.parametrize("name", ["FractionalDDEstimator", "DDPilotCanceller", "IMFCEqualizer"])
@pytest.mark.parametrize("known_batch", [True, False])
def test_chunks_of_a_batch_give_what_the_whole_gives(name, known_batch, monkeypatch):
    layer = make_layer(name)
    # err_var has no batch axis, but as many subcarriers as there are frames.
    inputs = inputs_of(name, layer, 12, no=np.linspace(0.02, 0.1, 12), err_var=np.arange(12) / 99)
    expected = run(layer, *inputs)
    use_tensors_in_chunks_of(5, monkeypatch)
    if ops.NAME == "tensorflow":
        tf.config.run_functions_eagerly(False)
        if not known_batch:
            specs = [
                tf.TensorSpec([12 if key == "err_var" else None, *v.shape[1:]], v.dtype)
                for key, v in zip(LAYERS[name][1], inputs, strict=True)
            ]
            layer = tf.function(layer, input_signature=specs)
    assert_close(run(layer, *inputs), expected, -70)


@pytest.mark.skipif(ops.NAME != "tensorflow", reason="PyTorch compiles nothing")
def test_compiled_chunks_follow_weights_that_change_later(compiled, monkeypatch):
    use_tensors_in_chunks_of(2, monkeypatch)
    layer = make_layer("IMFCEqualizer", contract_grid(trainable=True))
    inputs = inputs_of("IMFCEqualizer", layer)
    before = run(layer, *inputs)
    layer.pilot_power.assign(0.7)
    layer.step_factors.assign(np.linspace(0.3, 0.9, layer.num_iter))
    after = run(layer, *inputs)
    tf.config.run_functions_eagerly(True)
    assert_close(after, run(layer, *inputs), -70)
    assert error_db(after[0], before[0]) > -20


def test_chunks_carry_paths_both_ways(monkeypatch):
    estimator, equalizer = map(make_layer, ("FractionalDDEstimator", "CGEqualizer"))
    y, no = inputs_of("FractionalDDEstimator", estimator)

    def chain():
        return run(equalizer, y, estimator.paths(y, no), 0.01, no)

    expected = chain()
    use_tensors_in_chunks_of(2, monkeypatch)
    if ops.NAME == "tensorflow":
        tf.config.run_functions_eagerly(False)
    assert_close(chain(), expected, -70)


@receivers
def test_path_loss_changes_nothing(name, kernels):
    layer = make_layer(name)
    inputs = inputs_of(name, layer)
    far = [v * (1e-6 if ops.is_complex(v) else 1e-12) for v in inputs]
    for weak, strong in zip(run(layer, *far), run(layer, *inputs), strict=True):
        assert min(error_db(weak / loss, strong) for loss in (1, 1e-6, 1e-12)) < -70


@every_layer
@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
def test_a_batch_of_no_frames_gives_no_frames(name, kernels):
    layer = make_layer(name)
    inputs = inputs_of(name, layer, batch=1)
    found = run(layer, *(v[:0] for v in inputs))
    for ours, one in zip(found, run(layer, *inputs), strict=True):
        assert (ours.shape, ours.dtype) == ((0, *one.shape[1:]), one.dtype)


@pytest.mark.parametrize("name", [name for name in LAYERS if name != "ICIChannel"])
def test_it_takes_sionnas_device(name):
    layer = make_layer(name, device="cpu")
    inputs = inputs_of(name, layer)
    assert layer.device == "cpu"
    assert_close(run(layer, *inputs), run(make_layer(name, getattr(layer, "grid", None)), *inputs))


def test_an_unknown_device_is_refused():
    with pytest.raises(ValueError, match="device='cuda:99' is"):
        make_layer("CGEqualizer", device="cuda:99")


@pytest.mark.skipif(ops.NAME != "torch", reason="TensorFlow places tensors itself")
def test_weights_follow_sionnas_device_and_not_that_of_keras(monkeypatch):
    with keras.device("meta"):
        layer = make_layer("IMFCEqualizer", contract_grid(trainable=True))
    assert [weight.value.device.type for weight in layer.weights] == ["cpu", "cpu"]
    assert layer.pilot_power.fraction == pytest.approx(0.4)

    inputs = inputs_of("IMFCEqualizer", layer)
    monkeypatch.setattr(type(config), "available_devices", ["cpu", "meta"])
    layer = make_layer("IMFCEqualizer", contract_grid(trainable=True), device="meta")
    assert all(weight.value.is_meta for weight in layer.weights)
    assert all(v.is_meta for v in layer(*inputs))


def scalar_loss(layer, inputs):
    """A fixed random mix of all outputs."""
    config.seed, rng = 7, np.random.default_rng(0)
    total = 0.0
    for v in flatten(layer(*inputs)):
        mix = normal(rng, *v.shape) if ops.is_complex(v) else rng.normal(size=v.shape)
        total = total + ops.sum(ops.reshape(ops.real(v * ops.const(mix, v)), [-1]), 0)
    return total


def gradients(layer, inputs):
    return [array(g) for g in ops.value_and_grad(lambda: scalar_loss(layer, inputs), inputs)[1]]


@every_layer
@pytest.mark.parametrize(
    "zero",
    [("no", "err_var"), SIGNALS, (*SIGNALS, "no", "err_var")],
)
def test_zeros_give_finite_output(name, zero, kernels):
    layer = make_layer(name)
    values = make_values(contract_grid())
    inputs = inputs_of(name, layer, **{key: 0 * values[key] for key in zero})
    assert all(np.isfinite(v).all() for v in run(layer, *inputs))
    if "y" not in zero and name not in NO_GRADIENT and kernels == "1":
        assert all(np.isfinite(g).all() for g in gradients(layer, inputs))


@pytest.mark.parametrize("name", sorted(set(LAYERS) - NO_GRADIENT))
def test_gradients_match_finite_differences(name):
    layer = make_layer(name, precision="double")
    inputs, rng = inputs_of(name, layer, precision="double"), np.random.default_rng(1)
    steps = [
        normal(rng, *v.shape) if ops.is_complex(v) else 0.01 * rng.normal(size=v.shape)
        for v in inputs
    ]
    ahead, behind = (
        float(
            array(
                scalar_loss(
                    layer, [v + ops.const(h * s, v) for v, s in zip(inputs, steps, strict=True)]
                )
            )
        )
        for h in (1e-7, -1e-7)
    )
    slope = sum(np.vdot(g, s).real for g, s in zip(gradients(layer, inputs), steps, strict=True))
    assert slope == pytest.approx((ahead - behind) / 2e-7, rel=1e-4)


@receivers
@pytest.mark.parametrize("kernels", "01", indirect=True)
def test_both_frameworks_give_the_stored_outputs(name, kernels):
    stored = np.load(STORED)
    layer = make_layer(
        name, ddsp.DDGrid.from_config(json.loads(str(stored["grid"]))), precision="double"
    )
    outputs = run(layer, *(stored[key] for key in LAYERS[name][1]))
    assert_close(outputs, [stored[f"{name}.{i}"] for i in range(len(outputs))], -160)


@receivers
def test_single_precision_comes_close_to_the_stored_outputs(name, kernels):
    stored = np.load(STORED)
    layer = make_layer(name, ddsp.DDGrid.from_config(json.loads(str(stored["grid"]))))
    outputs = run(layer, *(stored[key] for key in LAYERS[name][1]))
    assert_close(outputs, [stored[f"{name}.{i}"] for i in range(len(outputs))], -40)


@every_layer
def test_one_trace_serves_any_batch_size_and_memory_stays_flat(name, monkeypatch):
    function = layer = make_layer(name)
    inputs = inputs_of(name, layer)
    with monkeypatch.context() as patch:
        if ops.NAME == "tensorflow":  # XLA gets the tensor code
            patch.setenv("SIONNA_DDSP_KERNELS", "0")
        expected = run(layer, *inputs)
    if ops.NAME == "tensorflow":
        tf.config.run_functions_eagerly(False)
        specs = [tf.TensorSpec([None, *v.shape[1:]], v.dtype) for v in inputs]
        # The channel's random numbers differ under XLA, and dense MMSE is too slow there.
        xla = name not in {*RANDOM, "FullMMSEEqualizer"}
        function = tf.function(layer, input_signature=specs, jit_compile=xla or None)
    assert_close(run(function, *inputs), expected, -70)
    if name not in ("ICIDetector", "IterativeReceiver", "LayeredLDPCDecoder"):  # slow to compile
        assert len(run(function, *inputs_of(name, layer, batch=1))[0]) == 1

    # Whatever a call leaks would be a live Python object, such as a tensor or a graph.
    gc.collect()
    before = len(gc.get_objects())
    for i in range(30):
        function(*inputs[:-1], inputs[-1] * (1 + i))
    gc.collect()
    assert len(gc.get_objects()) - before < 25


@pytest.mark.skipif(ops.NAME != "tensorflow", reason="PyTorch traces nothing")
@pytest.mark.parametrize("name", [n for n in LAYERS if "y" in LAYERS[n][1] and "Full" not in n])
def test_a_graph_runs_the_code_of_a_plain_call(name, compiled):
    layer = make_layer(name, contract_grid(trainable=True))
    inputs = inputs_of(name, layer)
    specs = [tf.TensorSpec([None, *v.shape[1:]], v.dtype) for v in inputs]
    function = tf.function(layer, input_signature=specs)
    for fraction in (0.4, 0.7):
        layer.pilot_power.assign(fraction)
        for ours, plain in zip(run(function, *inputs), run(layer, *inputs), strict=True):
            np.testing.assert_array_equal(ours, plain)


@pytest.mark.skipif(ops.NAME != "tensorflow", reason="PyTorch traces nothing")
@pytest.mark.parametrize("xla", [False, True])
def test_a_function_that_was_traced_without_a_tape_still_has_its_gradient(xla):
    layer = make_layer("DDPilotCanceller", contract_grid(trainable=True))
    inputs = inputs_of("DDPilotCanceller", layer)
    wanted = [*inputs, layer.pilot_power.logit.value]
    expected = ops.value_and_grad(lambda: scalar_loss(layer, inputs), wanted)[1]
    tf.config.run_functions_eagerly(False)
    function = tf.function(layer, jit_compile=xla)
    function(*inputs)
    found = ops.value_and_grad(lambda: scalar_loss(function, inputs), wanted)[1]
    assert_close([array(g) + 1e-9 for g in found], [array(g) + 1e-9 for g in expected], -60)


@pytest.mark.skipif(ops.NAME != "tensorflow", reason="a SavedModel is TensorFlow's")
def test_a_saved_model_holds_the_tensor_code(compiled, tmp_path):
    module, layer = tf.Module(), make_layer("SingleTapEqualizer")
    specs = [tf.TensorSpec.from_tensor(v) for v in inputs_of("SingleTapEqualizer", layer)]
    module.run = tf.function(lambda *inputs: layer(*inputs), input_signature=specs)
    tf.saved_model.save(module, str(tmp_path))
    assert b"PyFunc" not in (tmp_path / "saved_model.pb").read_bytes()


@pytest.mark.skipif(ops.NAME != "tensorflow", reason="PyTorch traces nothing")
def test_without_kernels_a_plain_call_compiles_once_for_any_no(compiled, monkeypatch):
    monkeypatch.setenv("SIONNA_DDSP_KERNELS", "0")
    layer, traces = make_layer("SingleTapEqualizer"), []
    solve = layer._solve
    layer._solve = lambda seen: traces.append(seen) or solve(seen)
    y, h_hat, *_ = inputs_of("SingleTapEqualizer", layer)
    for no in (0.1, 1, np.float64(0.2)):
        layer(y, h_hat, 0, no)
    assert len(traces) == 1


@pytest.mark.skipif(ops.NAME != "tensorflow", reason="XLA is TensorFlow's")
# Dense MMSE stays out of XLA, and the gradient of the loop takes minutes to compile.
@pytest.mark.parametrize(
    "name", sorted(set(LAYERS) - NO_GRADIENT - {"FullMMSEEqualizer", "IterativeReceiver"})
)
def test_gradients_work_under_xla(name):
    layer = make_layer(name)
    inputs = inputs_of(name, layer, batch=1)

    def gradient(*inputs):
        def loss():
            return tf.reduce_sum(ops.abs2(flatten(layer(*inputs))[0]))

        return ops.value_and_grad(loss, inputs[:1])[1][0]

    expected = gradient(*inputs)
    tf.config.run_functions_eagerly(False)
    found = array(tf.function(gradient, jit_compile=True)(*inputs))
    assert np.isfinite(found).all() and found.any()
    if name not in RANDOM:
        assert error_db(found, expected) < -50


@pytest.mark.skipif(ops.NAME != "tensorflow", reason="PyTorch compiles nothing")
@pytest.mark.parametrize("name", ["IMFCEqualizer", "FractionalDDEstimator", "FullMMSEEqualizer"])
def test_gradients_pass_the_loops_of_a_layer_that_compiles_itself(name):
    layer = make_layer(name)
    inputs = inputs_of(name, layer)
    expected = gradients(layer, inputs)[0]
    tf.config.run_functions_eagerly(False)
    for function in (layer, tf.function(layer)):
        assert error_db(gradients(function, inputs)[0], expected) < -50


@pytest.mark.skipif(ops.NAME != "torch", reason="torch.compile is PyTorch's")
@every_layer
def test_it_works_inside_torch_compile(name):
    layer = make_layer(name)
    inputs = inputs_of(name, layer)
    torch.compiler.reset()
    model = torch.compile(lambda first, *others: layer(2 * first, *others), backend="eager")
    assert_close(run(model, 0.5 * inputs[0], *inputs[1:]), run(layer, *inputs))


@pytest.mark.skipif(ops.NAME != "torch", reason="TensorFlow places tensors itself")
@receivers
def test_it_follows_the_device_of_its_input(name):
    layer = make_layer(name)
    outputs = layer(*(v.to("meta") for v in inputs_of(name, layer)[:-1]), 0.05)
    assert all(v.is_meta for v in flatten(outputs))


def test_gradients_reach_the_shared_pilot_power():
    grid = contract_grid(trainable=True)
    mapper, equalizer = (
        make_layer(n, grid, precision="double") for n in ("DDPilotMapper", "IMFCEqualizer")
    )
    assert mapper.pilot_power is equalizer.pilot_power and len(equalizer.trainable_weights) == 2
    inputs, power = inputs_of("IMFCEqualizer", equalizer, precision="double"), mapper.pilot_power
    _, (slope,) = ops.value_and_grad(lambda: scalar_loss(equalizer, inputs), [power.logit.value])
    losses = []
    for step in (1e-6, -1e-6):
        power.assign(0.4 + step)
        losses.append(float(array(scalar_loss(equalizer, inputs))))
    assert float(slope) == pytest.approx((losses[0] - losses[1]) / 2e-6 * 0.4 * 0.6, rel=1e-4)


if __name__ == "__main__":  # after a deliberate change of an algorithm: store its new outputs
    grid = contract_grid()
    stored = make_values(grid, 2)
    for name, (_, keys) in LAYERS.items():
        if "y" in keys:
            outputs = run(make_layer(name, grid, precision="double"), *(stored[k] for k in keys))
            stored |= {f"{name}.{i}": v for i, v in enumerate(outputs)}
    np.savez_compressed(STORED, grid=json.dumps(grid.get_config()), **stored)
