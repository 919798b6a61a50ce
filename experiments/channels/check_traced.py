"""Holds `PathListChannel` against Sionna RT's own frequency response, in both array modes.

    python experiments/channels/check_traced.py [tests/channel/data/traced.npz]

With a file name, it also stores what Sionna RT returned, for the test that runs without it.
"""

import sys

import numpy as np
from sionna import rt
from sionna.phy.channel import OFDMChannel, subcarrier_frequencies
from sionna.phy.ofdm import ResourceGrid

import sionna_ddsp as ddsp

scene = rt.load_scene(rt.scene.simple_street_canyon)
scene.frequency = 5.9e9
scene.tx_array = rt.PlanarArray(num_rows=1, num_cols=2, pattern="iso", polarization="V")
scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=2, pattern="iso", polarization="cross")
scene.add(rt.Transmitter("station", position=[-33, 0, 20]))
for i, position in enumerate(([20, 0, 1.5], [8, 20, 1.5], [0, 0, -50])):  # the last hears nothing
    scene.add(rt.Receiver(f"car-{i}", position=position, velocity=[100, 20, 0]))

rg = ResourceGrid(3, 4, 120e3, num_streams_per_tx=2, cyclic_prefix_length=1)
frequencies = np.asarray(subcarrier_frequencies(rg.fft_size, rg.subcarrier_spacing))
stored = {}
for mode, synthetic in (("synthetic", True), ("full", False)):
    traced = rt.PathSolver()(
        scene, max_depth=2, refraction=False, samples_per_src=20_000, synthetic_array=synthetic
    )
    cfr = traced.cfr(frequencies, 1 / rg.ofdm_symbol_duration, 3, out_type="numpy")
    channel = OFDMChannel(ddsp.PathListChannel(traced), rg, return_channel=True)
    h_freq = np.asarray(channel(np.ones((1, 1, 2, 3, 4), complex))[1])[0]
    error = np.sum(abs(h_freq - cfr) ** 2) / np.sum(abs(cfr) ** 2)
    gain, delay = traced.cir(out_type="numpy")
    print(f"{mode} array: error {10 * np.log10(error):.0f} dB; {np.mean(delay < 0):.0%} padding")
    parts = {"gain": gain, "delay": delay, "doppler": traced.doppler.numpy(), "cfr": cfr}
    stored |= {f"{mode}.{name}": value for name, value in parts.items()}
if len(sys.argv) > 1:
    np.savez_compressed(sys.argv[1], **stored)
