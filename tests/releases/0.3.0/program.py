"""A user's program for release 0.3.0, which wrote the files beside it. Never edit it."""

import numpy as np
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import Mapper
from sionna.phy.ofdm import ResourceGrid

import sionna_ddsp as ddsp
from sionna_ddsp import cli, study
from sionna_ddsp.link import Receiver

import keras  # isort: skip

rng = np.random.default_rng(3)
rg = ResourceGrid(8, 32, 30e3, cyclic_prefix_length=6)
pilot = ddsp.DDPilot(shape="spread", power_fraction=0.4)
grid = ddsp.DDGrid(rg, pilot=pilot, max_doppler=3e3)
paths = ddsp.Paths(np.array([0.9, 0.3j]), np.array([0, 2.5e-6]), np.array([2400.0, -900.0]))
ddsp.PathListChannel(paths).to_csv("paths.csv")

encoder = LDPC5GEncoder(256, 512, num_bits_per_symbol=2)
bits = encoder(keras.ops.convert_to_tensor(rng.integers(2, size=(2, 1, 1, 256)), "float32"))
x = ddsp.DDPilotMapper(grid)(Mapper("qam", 2)(bits))
clean = ddsp.ICIChannel(ddsp.PathListChannel.from_csv("paths.csv"), grid, isi=False)(x)
clean, no = keras.ops.convert_to_numpy(clean), np.full(2, 0.005, "float32")
y = (clean + 0.05 * rng.normal(size=(*clean.shape, 2)) @ [1, 1j]).astype("complex64")

frame, noise = keras.Input(y.shape[1:], dtype="complex64"), keras.Input(())
h_hat, err_var = ddsp.FractionalDDEstimator(grid, max_paths=2)(frame, noise)
blind_grid = ddsp.DDGrid(rg, pilot=pilot)
outputs = {
    "h_hat": h_hat,
    "x_imfc": ddsp.IMFCEqualizer(grid)(frame, h_hat, err_var, noise)[0],
    "llr_detector": ddsp.ICIDetector(grid, 2)(frame, h_hat, err_var, noise),
    "llr_blind": ddsp.IterativeReceiver(blind_grid, 2)(frame),
}
model = keras.Model([frame, noise], outputs)
model.save("model.keras")
values = {name: keras.ops.convert_to_numpy(value) for name, value in model([y, no]).items()}
np.savez_compressed("values.npz", bits=keras.ops.convert_to_numpy(bits) > 0, y=y, no=no, **values)


def build(link):
    estimator = ddsp.FractionalDDEstimator(link.grid, max_paths=4)
    equalizer = ddsp.SingleTapEqualizer(link.grid)

    def receive(y, no):
        h_hat, err_var = estimator(y, no)
        return link.demapper(*equalizer(y, h_hat, err_var, no)), h_hat

    return receive


scenario = study.Scenario(
    channel="paper",
    fft_size=64,
    num_ofdm_symbols=16,
    cyclic_prefix_length=10,
    pdr=24,
    snr=[0, 8],
    receivers=["tm+single-tap", Receiver("custom", build)],
    stop={"frames": 16},
)

if __name__ == "__main__":
    study.run(scenario, "study")
    assert cli.main(["record", "recording", "--slots", "2", "--resource-blocks", "4"]) == 0
    assert cli.main(["decode", "recording.sigmf-meta", "recording.toml", "--out", "decoded"]) == 0
