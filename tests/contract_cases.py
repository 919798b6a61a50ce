"""Every public layer with valid input for it. A new layer joins the contract by a row here."""

import numpy as np
from reference import *
from sionna.phy.fec.ldpc import LDPC5GEncoder

import sionna_ddsp as ddsp

# The arguments beyond the grid, and the inputs of a call.
EQUALIZER = ("y", "h_hat", "err_var", "no")
LAYERS = {
    "DDPilotMapper": ({}, ("x",)),
    "ICIChannel": ({}, ("sent", "no")),
    "PowerAmplifier": ({"backoff_db": 3.0, "return_channel": True}, ("sent",)),
    "PhaseNoise": ({"spectrum": [(1e2, -40), (1e5, -90)], "return_channel": True}, ("sent",)),
    "ThresholdEstimator": ({"max_paths": 6}, ("y", "no")),
    "FractionalDDEstimator": ({"max_paths": 3}, ("y", "no")),
    "DDPilotCanceller": ({}, ("y", "h_hat", "no")),
    "SingleTapEqualizer": ({}, EQUALIZER),
    "FullMMSEEqualizer": ({}, EQUALIZER),
    "IMFCEqualizer": ({"num_iter": 3, "trainable_steps": True}, EQUALIZER),
    "CGEqualizer": ({"num_iter": 3}, EQUALIZER),
    "Despreader": ({}, ("x", "no")),
    "ICIDetector": ({"num_bits_per_symbol": 2, "num_iter": 2}, EQUALIZER),
    "IterativeReceiver": (
        {"num_bits_per_symbol": 2, "num_iter": 2, "return_channel": True},
        ("y", "no"),
    ),
    "LayeredLDPCDecoder": ({"num_iter": 3, "hard_out": False}, ("llr",)),
}
NO_GRADIENT = {"LayeredLDPCDecoder"}
RANDOM = {"ICIChannel", "PhaseNoise"}  # XLA draws other random numbers


def contract_grid(trainable=False, waveform="ofdm"):
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2]}
    pilot = ddsp.DDPilot(power_fraction=0.4, trainable=trainable)
    nulls = {"num_guard_carriers": (1, 1), "dc_null": True}
    return make_grid(6, 15, 2, pilot, 2e3, grid={"waveform": waveform}, **nulls, **pilots)


def make_layer(name, grid=None, **options):
    if name == "LayeredLDPCDecoder":
        return ddsp.LayeredLDPCDecoder(LDPC5GEncoder(40, 60, 2), **LAYERS[name][0], **options)
    grid = grid or contract_grid(waveform="otfs" if name == "Despreader" else "ofdm")
    if name == "ICIChannel":
        model = ddsp.PaperChannel(100.0, delays=(0, 2e-6), num_rx_ant=2, **options)
        return ddsp.ICIChannel(model, grid, frequency_offset=700, timing_offset=-1e-6, **options)
    return getattr(ddsp, name)(grid, **LAYERS[name][0], **options)


def make_values(grid, batch=3):
    frame = Frame(grid, no=0.05, batch=batch, antennas=2, count=2)
    h_hat = frame.h[..., grid.resource_grid.effective_subcarrier_ind]
    values = {"x": frame.x, "sent": frame.sent, "y": frame.y, "h_hat": h_hat}
    return values | {
        "err_var": np.random.default_rng(0).uniform(0.005, 0.02, h_hat.shape),
        "no": np.full(batch, 0.05),
        "llr": np.random.default_rng(0).normal(-3, 2.5, (batch, 60)),
    }


def flatten(outputs):
    return list(outputs) if isinstance(outputs, tuple | list) else [outputs]
