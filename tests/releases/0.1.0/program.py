"""A user's program for release 0.1.0, which wrote the files beside it. Never edit it."""

import numpy as np
from sionna.phy.ofdm import ResourceGrid

import sionna_ddsp as ddsp
from sionna_ddsp import study
from sionna_ddsp.link import Receiver

import keras  # isort: skip

rng = np.random.default_rng(1)
rg = ResourceGrid(8, 32, 30e3, cyclic_prefix_length=6)
grid = ddsp.DDGrid(rg, pilot=ddsp.DDPilot(shape="spread", trainable=True), max_doppler=3e3)
paths = ddsp.Paths(np.array([0.9, 0.3j]), np.array([0, 2.5e-6]), np.array([2400.0, -900.0]))
ddsp.PathListChannel(paths).to_csv("paths.csv")

bits = rng.integers(2, size=(2, 1, 1, 512))
x = ((1 - 2 * bits[..., ::2] + 1j * (1 - 2 * bits[..., 1::2])) / 2**0.5).astype("complex64")
mapper = ddsp.DDPilotMapper(grid)
mapper.pilot_power.assign(0.4)
clean = ddsp.ICIChannel(ddsp.PathListChannel.from_csv("paths.csv"), grid)(mapper(x))
clean, no = keras.ops.convert_to_numpy(clean), np.full(2, 0.005, "float32")
y = (clean + 0.05 * rng.normal(size=(*clean.shape, 2)) @ [1, 1j]).astype("complex64")

frame, noise = keras.Input(y.shape[1:], dtype="complex64"), keras.Input(())
h_hat, err_var = ddsp.FractionalDDEstimator(grid, max_paths=2)(frame, noise)
equalizer = ddsp.IMFCEqualizer(grid, num_iter=6, trainable_steps=True)
equalizer.step_factors.assign(np.linspace(0.8, 1.1, 6))
outputs = {
    "h_hat": h_hat,
    "x_imfc": equalizer(frame, h_hat, err_var, noise)[0],
    "x_cg": ddsp.CGEqualizer(grid)(frame, h_hat, err_var, noise)[0],
    "llr_detector": ddsp.ICIDetector(grid, 2)(frame, h_hat, err_var, noise),
    "llr_iterative": ddsp.IterativeReceiver(grid, 2)(frame, noise),
}
model = keras.Model([frame, noise], outputs)
model.save("model.keras")
found = {name: keras.ops.convert_to_numpy(value) for name, value in model([y, no]).items()}
np.savez_compressed("values.npz", bits=bits.astype(bool), y=y, no=no, **found)


def build(link):
    estimator, equalizer = ddsp.ThresholdEstimator(link.grid), ddsp.SingleTapEqualizer(link.grid)

    def receive(y, no):
        h_hat, err_var = estimator(y, no)
        return link.demapper(*equalizer(y, h_hat, err_var, no)), h_hat

    return receive


scenario = study.Scenario(
    channel="paper",
    speed=300,
    fft_size=32,
    num_ofdm_symbols=8,
    cyclic_prefix_length=6,
    modulation="4qam",
    pdr=20,
    snr=[0, 10],
    receivers=["fractional+cg", Receiver("mine", build)],
    stop={"frames": 16},
)

if __name__ == "__main__":
    study.run(scenario, "study")
