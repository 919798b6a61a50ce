"""The SNR from which each frame of the README's coded link decodes."""

import numpy as np
from sionna.phy import config
from sionna.phy.channel import AWGN
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.ofdm import ResourceGrid

import sionna_ddsp as ddsp
from sionna_ddsp.backend import ops

DOPPLER = 5466.8  # 1000 km/h at 5.9 GHz


def thresholds(seed: int, frames: int, told: bool, feedback: bool) -> np.ndarray:
    """In dB, to 0.06 dB, by bisection on the same fading and noise.

    Two receivers' means differ by the shift between their BLER curves, from far fewer frames.
    """
    config.seed = seed
    rg, pilot = (
        ResourceGrid(32, 128, 30e3, cyclic_prefix_length=19),
        ddsp.DDPilot(pdr_db=24),
    )
    grid = ddsp.DDGrid(rg, pilot=pilot, max_doppler=DOPPLER)
    encoder = LDPC5GEncoder(8192, 32 * 128 * 4, 4)
    decoder = ddsp.LayeredLDPCDecoder(encoder)
    bits = BinarySource()([frames, 1, 1, encoder.k])
    x = ddsp.DDPilotMapper(grid)(Mapper("qam", 4)(encoder(bits)))
    signal = ddsp.ICIChannel(TDL("C", 300e-9, 5.9e9, min_speed=1000 / 3.6), grid, True)(x)
    noise = ops.to_numpy(AWGN()(ops.zeros_like(signal), 1.0))

    grid = grid if told else ddsp.DDGrid(rg, pilot=pilot)
    receiver = ddsp.IterativeReceiver(grid, 4, decoder if feedback else None)
    snr_db = np.full(frames, 8.0 if feedback else 9.0)
    for step in 2.0 ** np.arange(0, -5, -1):
        no = 10 ** (-snr_db / 10)
        y = ops.to_numpy(signal) + noise * np.sqrt(no).reshape(-1, 1, 1, 1, 1)
        decoded = ops.to_numpy(decoder(receiver(y, no if told else None)))
        snr_db += np.where((decoded == ops.to_numpy(bits)).all((1, 2, 3)), -step, step)
    return snr_db
