import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.ofdm import ResourceGrid

import sionna_ddsp as ddsp
from sionna_ddsp.backend import ops
from sionna_ddsp.channel.ntn import NTNChannel

PATHS = ddsp.Paths(np.arange(1, 41)[:, None] + 0j, np.zeros((40, 1)), np.full((40, 1), 100.0))
MODELS = {
    "paper": lambda **options: ddsp.PaperChannel(100, **options),
    "hst": lambda **options: ddsp.HSTChannel("sfn", 100, 3.5e9, uplink=True, **options),
    "ntn": lambda **options: NTNChannel("C", 1e-8, 10, 2e9, **options),
    "path list": lambda **options: ddsp.PathListChannel(PATHS, **options),
}
each_model = pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)
torch_only = pytest.mark.skipif(ops.NAME != "torch", reason="TensorFlow places tensors itself")


@pytest.fixture
def add_device(monkeypatch):
    def add(name):
        monkeypatch.setattr(type(config), "available_devices", ["cpu", name])
        monkeypatch.setitem(config._torch_rngs, name, config.torch_rng("cpu").clone_state())

    return add


@each_model
def test_an_unknown_device_is_refused(build):
    with pytest.raises(ValueError, match="device='cuda:99' is"):
        build(device="cuda:99")


@torch_only
@each_model
def test_a_model_returns_tensors_on_its_device(build, add_device):
    add_device("meta")
    assert all(x.is_meta for x in build(device="meta")(3, 5, 1e4))


@torch_only
@each_model
def test_a_model_draws_only_from_the_generator_of_its_device(build, add_device):
    add_device("cpu:0")
    state = config.torch_rng("cpu").get_state()
    actual = build(device="cpu:0")(3, 5, 1e4)[0]
    assert config.torch_rng("cpu").get_state().equal(state)
    assert actual.equal(build()(3, 5, 1e4)[0])


@torch_only
def test_the_channel_layer_needs_its_model_on_its_device(add_device):
    add_device("cpu:0")
    grid = ddsp.DDGrid(ResourceGrid(4, 32, 30e3, cyclic_prefix_length=5), max_doppler=2e3)
    layer = ddsp.ICIChannel(MODELS["paper"](device="cpu:0"), grid, device="cpu:0")
    assert layer(np.ones((2, 1, 1, 4, 32), complex), 0.1).shape == (2, 1, 1, 4, 32)
    with pytest.raises(ValueError, match="device is 'cpu:0', but channel_model is on 'cpu'"):
        ddsp.ICIChannel(MODELS["paper"](), grid, device="cpu:0")
