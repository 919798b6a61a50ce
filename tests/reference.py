"""Small frames, and the signal model as dense NumPy matrices, straight from the equations."""

import numpy as np
from sionna.phy.mapping import qam
from sionna.phy.ofdm import ResourceGrid

import sionna_ddsp as ddsp
from sionna_ddsp.backend import ops

DOPPLER = 5466.8  # 1000 km/h at 5.9 GHz
array = ops.to_numpy
PILOT = ddsp.DDPilot()


def make_grid(symbols=8, size=16, cp=3, pilot=PILOT, max_doppler=DOPPLER, *, grid=None, **rg):
    rg = ResourceGrid(symbols, size, 30e3, cyclic_prefix_length=cp, **rg)
    return ddsp.DDGrid(rg, pilot=pilot, max_doppler=max_doppler, **(grid or {}))


def paper_grid(pilot=None, **options):
    return make_grid(32, 128, 19, pilot or ddsp.DDPilot(pdr_db=30), **options)


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def random_paths(rng, grid, batch=2, antennas=1, count=3, num_rx=1):
    rg = grid.resource_grid
    gain = normal(rng, batch, num_rx, antennas, rg.num_tx, rg.num_streams_per_tx, count)
    shape = batch, num_rx, rg.num_tx, count
    return ddsp.Paths(
        gain / np.linalg.norm(gain, axis=-1, keepdims=True),
        rng.uniform(0, grid.max_delay, shape),
        grid.max_doppler * np.cos(rng.uniform(0, np.pi, shape)),
    )


def dense(grid, paths):
    """H[batch, rx, symbol, antenna, subcarrier, stream, subcarrier], in the frequency domain."""
    rg = grid.resource_grid
    size, cp = rg.fft_size, rg.cyclic_prefix_length
    m, q, n = np.arange(size) - size // 2, np.arange(size), np.arange(rg.num_ofdm_symbols)
    dft = np.exp(-2j * np.pi * np.outer(m, q) / size) / np.sqrt(size)
    t = (n[:, None] * (size + cp) + cp + (q - grid.l_min) % size) / rg.bandwidth
    fading = np.exp(2j * np.pi * paths.doppler[..., None, None] * t)
    b = np.exp(-2j * np.pi * paths.delay[..., None] * m * rg.subcarrier_spacing)
    h = np.einsum(
        "bratup,iq,brtpnq,jq,brtpj->brnaituj", paths.gain, dft, fading, dft.conj(), b, optimize=True
    )
    return h.reshape(*h.shape[:5], -1, size)


def through(h, x):
    """y for the dense `h` and a frame on Sionna's axes."""
    x = array(x)
    return np.einsum("brnaisj,bsnj->brani", h, x.reshape(len(x), -1, *x.shape[-2:]))


def mean_response(grid, h):
    """The diagonal of the dense `h`, as Sionna's h_freq."""
    rg, diagonal = grid.resource_grid, np.einsum("brnaisi->brasni", h)
    return diagonal.reshape(*diagonal.shape[:3], rg.num_tx, rg.num_streams_per_tx, *h.shape[2:5:2])


def random_symbols(rng, grid, batch=2, bits=2):
    """Bits and their QAM symbols, as the mapper takes them."""
    rg = grid.resource_grid
    b = rng.integers(
        0, 2, (batch, rg.num_tx, rg.num_streams_per_tx, int(rg.num_data_symbols), bits)
    )
    x = np.asarray(qam(bits, precision="double"))[b @ 2 ** np.arange(bits)[::-1]]
    return b.reshape(*b.shape[:3], -1), x


class Frame:
    """Random data through random paths, by the dense matrix, with noise."""

    def __init__(self, grid, no=0.01, bits=2, batch=2, seed=0, paths=None, **options):
        rng = np.random.default_rng(seed)
        self.grid, self.no = grid, no
        self.paths = paths or random_paths(rng, grid, batch, **options)
        self.bits, self.x = random_symbols(rng, grid, batch, bits)
        self.sent = array(ddsp.DDPilotMapper(grid, precision="double")(self.x))
        self.dense = dense(grid, self.paths)
        self.h = mean_response(grid, self.dense)
        clean = through(self.dense, self.sent)
        self.y = clean + np.sqrt(no) * normal(rng, *clean.shape)


def error_db(estimate, truth):
    estimate, truth = array(estimate), array(truth)
    assert estimate.shape == truth.shape
    return 10 * np.log10(np.sum(abs(estimate - truth) ** 2) / np.sum(abs(truth) ** 2) + 1e-40)


def ber(llr, bits):
    return np.mean((array(llr) > 0) != array(bits))


def predicted_ber(llr):
    return np.mean(1 / (1 + np.exp(np.minimum(abs(array(llr)), 50))))


def simulate(grid, model, snr_db, bits=2, batch=4, seed=0):
    """Bits, symbols, y, h_freq and no, through `ICIChannel`: for frames too large to be dense."""
    b, x = random_symbols(np.random.default_rng(seed), grid, batch, bits)
    no = 10 ** (-snr_db / 10)
    y, h = ddsp.ICIChannel(model, grid, True, True)(ddsp.DDPilotMapper(grid)(x), no)
    return b, x, y, h, no


def tdl_c(speed_kmh=1000, **antennas):
    from sionna.phy.channel.tr38901 import TDL

    return TDL("C", 300e-9, 5.9e9, min_speed=speed_kmh / 3.6, **antennas)
