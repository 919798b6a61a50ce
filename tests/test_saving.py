import copy
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
from contract_cases import contract_grid, make_values
from reference import array, error_db

import sionna_ddsp as ddsp
from sionna_ddsp.backend import ops

if ops.NAME == "torch":
    import torch

DATA = Path(__file__).parent / "data"

LOAD = """
import sys
import sionna_ddsp
import keras
import numpy as np

model = keras.models.load_model(sys.argv[1])
x = np.load(sys.argv[2])
np.save(sys.argv[2], keras.ops.convert_to_numpy(model([x, np.full(len(x), 0.1, "float32")])))
"""


def make_model():
    """Mapper, estimator and equalizer in a row, with weights unlike their first values."""
    grid = contract_grid(trainable=True)
    mapper, equalizer = (
        ddsp.DDPilotMapper(grid),
        ddsp.IMFCEqualizer(grid, num_iter=2, trainable_steps=True),
    )
    x, no = keras.Input((1, 1, grid.layout.num_data), dtype="complex64"), keras.Input(())
    y = mapper(x)
    h_hat, err_var = ddsp.FractionalDDEstimator(grid, max_paths=2)(y, no)
    model = keras.Model([x, no], equalizer(y, h_hat, err_var, no)[0])
    mapper.pilot_power.assign(0.7)
    equalizer.step_factors.assign([0.5, 0.8])
    return model, make_values(grid)["x"].astype("complex64")


def test_a_model_loads_in_a_new_process(tmp_path):
    model, x = make_model()
    expected = array(model([x, np.full(3, 0.1, "float32")]))
    assert error_db(expected, x) < -10
    model.save(tmp_path / "link.keras")
    np.save(tmp_path / "x.npy", x)
    subprocess.run([sys.executable, "-c", LOAD, "link.keras", "x.npy"], cwd=tmp_path, check=True)
    assert error_db(np.load(tmp_path / "x.npy"), expected) < -80


def test_a_model_in_format_1_opens_whole():
    stored, (model, x) = keras.models.load_model(DATA / "model_v1.keras"), make_model()
    mapper, estimator, equalizer = (layer for layer in stored.layers if hasattr(layer, "grid"))
    assert mapper.pilot_power is estimator.pilot_power is equalizer.pilot_power
    # Sionna's two lines draw different embedded pilots, so compare on the stored grid.
    assert abs(mapper.pilot_power.fraction - 0.7) < 1e-6
    fresh = ddsp.IMFCEqualizer(mapper.grid, num_iter=2, trainable_steps=True)
    fresh.step_factors.assign([0.5, 0.8])
    y = ddsp.DDPilotMapper(mapper.grid)(x)
    expected, _ = fresh(y, *ddsp.FractionalDDEstimator(mapper.grid, max_paths=2)(y, 0.1), 0.1)
    assert error_db(stored([x, np.full(3, 0.1, "float32")]), expected) < -100
    assert error_db(expected, x) < -10 and len(stored.weights) == len(model.weights)


def test_every_layer_of_format_1_opens_with_its_options():
    stored = keras.models.load_model(DATA / "layers_v1.keras")
    layers = {type(layer).__name__: layer for layer in stored.layers if hasattr(layer, "grid")}
    assert len(layers) == 10 and len({id(layer.pilot_power) for layer in layers.values()}) == 1
    assert layers["DDPilotMapper"].pilot_power.fraction == pytest.approx(0.7)
    assert array(layers["IMFCEqualizer"].step_factors.value) == pytest.approx([0.5, 0.8])
    assert layers["FractionalDDEstimator"].max_paths == 2
    for name in ("CGEqualizer", "ICIDetector", "IterativeReceiver"):
        assert layers[name].num_iter == 2
    assert layers["ICIDetector"].grid.waveform == "ofdm"


def test_a_model_in_format_2_keeps_its_waveform():
    stored = keras.models.load_model(DATA / "model_v2.keras")
    mapper, despreader = (layer for layer in stored.layers if hasattr(layer, "grid"))
    assert mapper.grid is despreader.grid and mapper.grid.waveform == "otfs"
    sent = array(mapper(np.ones((1, 1, 1, 32), "complex64")))
    assert abs(sent[0, 0, 0, 0, 0]) == pytest.approx(32**0.5)  # equal symbols add up in one place


@pytest.mark.parametrize(("version", "group_sizes"), [(1, None), (2, None), (3, [6, 6, 4])])
def test_only_format_3_has_precoding_groups(version, group_sizes):
    stored = keras.models.load_model(DATA / f"model_v{version}.keras")
    grid = next(layer.grid for layer in stored.layers if hasattr(layer, "grid"))
    expected = group_sizes or [len(grid.layout.effective)]
    assert [len(group) for group in grid.precoding_groups] == expected


def trainable_layers():
    grid = contract_grid(trainable=True)
    steps = {"num_iter": 2, "trainable_steps": True}
    equalizers = ddsp.IMFCEqualizer(grid, **steps), ddsp.IMFCEqualizer(grid, **steps, name="rx")
    return ddsp.DDPilotMapper(grid), *equalizers


@pytest.mark.skipif(ops.NAME != "torch", reason="a state_dict is PyTorch's")
def test_a_checkpoint_of_the_first_release_loads():
    module = torch.nn.ModuleList(trainable_layers())
    state = torch.load(DATA / "checkpoint_v1.pt", weights_only=True)
    assert "1._torch_params.imfc_equalizer/step_factors" in state
    module.load_state_dict(state)
    assert module[0].pilot_power.fraction == pytest.approx(0.7)
    assert array(module[1].step_factors.value) == pytest.approx([0.5, 0.8])
    assert array(module[2].step_factors.value) == pytest.approx([0.6, 0.9])


@pytest.mark.skipif(ops.NAME != "torch", reason="PyTorch's optimizers hold the parameters")
def test_an_optimizer_that_is_copied_along_trains_the_copy():
    module = torch.nn.ModuleList(trainable_layers())
    twin, optimizer = copy.deepcopy((module, torch.optim.SGD(module.parameters(), lr=0.5)))
    sum(parameter.sum() for parameter in twin.parameters()).backward()
    optimizer.step()
    assert array(twin[1].step_factors.value) == pytest.approx([0.5, 0.5])
    assert twin[2].pilot_power.fraction < 0.3 < module[2].pilot_power.fraction


def test_a_copy_keeps_what_was_changed_after_building():
    mapper, equalizer, _ = trainable_layers()
    channel = ddsp.ICIChannel(ddsp.PaperChannel(0.0), mapper.grid)
    channel.channel_model, channel.isi = ddsp.HSTChannel("dps", 1.0, 1e9), False
    equalizer.step_factors.trainable = False
    channel, equalizer = copy.deepcopy((channel, equalizer))
    assert isinstance(channel.channel_model, ddsp.HSTChannel) and not channel.isi
    assert [weight.name for weight in equalizer.trainable_weights] == ["logit"]
