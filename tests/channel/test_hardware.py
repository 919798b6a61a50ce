"""The amplifier and the oscillator, against calculations in time and integrals of the spectrum."""

import keras
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import *
from scipy.integrate import trapezoid
from scipy.signal import resample
from sionna.phy import config, ofdm

from sionna_ddsp import DDGrid, DDPilotMapper, PhaseNoise, PowerAmplifier
from sionna_ddsp.backend import ops


def sent(grid, batch=4, bits=4):
    return DDPilotMapper(grid)(random_symbols(np.random.default_rng(0), grid, batch, bits)[1])


def rapp_in_time(x, backoff_db, p):
    """Sionna's modulator, 16 times oversampled by SciPy, and back."""
    x = array(x)
    s = array(ofdm.OFDMModulator(0)(ops.convert(x, "single"))).reshape(x.shape).astype(complex)
    s = resample(s, 16 * x.shape[-1], axis=-1)
    saturation = np.sqrt(np.mean(abs(s) ** 2, (3, 4), keepdims=True) * 10 ** (backoff_db / 10))
    s = resample(s / (1 + (abs(s) / saturation) ** (2 * p)) ** (0.5 / p), x.shape[-1], axis=-1)
    return np.fft.fftshift(np.fft.fft(s, norm="ortho"), -1)


def evm_db(out, x):
    out, x = array(out), array(x)
    return error_db(out, x * np.vdot(x, out) / np.vdot(x, x))


@pytest.mark.parametrize(("backoff_db", "p"), [(0, 1), (3, 3), (8, 2), (4, 50)])
def test_the_amplifier_is_rapps_in_time(backoff_db, p):
    x = sent(grid := make_grid(8, 65, pilot=None, num_streams_per_tx=2))
    x = array(x) * np.array([1, 1e-3])[:, None, None]  # each antenna has its own back-off
    out, gain = map(array, PowerAmplifier(grid, backoff_db, p, return_channel=True)(x))
    expected = rapp_in_time(x, backoff_db, p)
    for antenna in (0, 1):
        ours, theirs, plain = (v[:, :, antenna] for v in (out, expected, x))
        assert error_db(ours, theirs) < -45
        assert evm_db(ours, plain) == pytest.approx(evm_db(theirs, plain), abs=0.05)
    projection = np.sum(out * x.conj(), (3, 4)) / np.sum(abs(x) ** 2, (3, 4))
    assert error_db(gain[..., 0, 0], projection) < -100


@pytest.mark.one_framework
def test_a_waveform_with_lower_peaks_is_distorted_less():
    evm = {}
    for waveform in ("ofdm", "dft-s"):
        x = sent(grid := make_grid(14, 128, pilot=None, grid={"waveform": waveform}), 8, 2)
        evm[waveform] = evm_db(PowerAmplifier(grid, backoff_db=3)(x), x)
    # Bussgang's theorem for a Gaussian signal, of whose distortion about 0.6 falls in the band.
    power = np.linspace(0, 30, 3001)
    gain, density = (1 + (power / 10**0.3) ** 3) ** (-1 / 6), np.exp(-power)
    linear, total = (trapezoid(gain**k * power * density, power) for k in (1, 2))
    assert evm["ofdm"] == pytest.approx(10 * np.log10(0.6 * (total / linear**2 - 1)), abs=0.4)
    assert evm["dft-s"] < evm["ofdm"] - 4


@pytest.mark.one_framework
@given(st.floats(-30, 100), st.floats(0.5, 1000), st.integers(-8, 8))
def test_the_amplifier_never_exceeds_its_input_or_its_saturation(backoff_db, p, exponent):
    x = array(sent(grid := make_grid(), 1)) * 10.0**exponent
    out = array(PowerAmplifier(grid, backoff_db, p)(x))
    limit = min(1, 10 ** (backoff_db / 10))
    assert 1e-3 * limit < np.sum(abs(out) ** 2) / np.sum(abs(x) ** 2) <= 1.001 * limit


def pole_zero(f, carrier):
    s = 1585 * (1 + (f / 3e3) ** 2.37) * (1 + (f / 550e3) ** 2.7) * (1 + (f / 280e6) ** 2.53)
    return s / (1 + f**3.3) / (1 + (f / 1.6e6) ** 3.3) / (1 + f / 30e6) * (carrier / 29.55e9) ** 2


def wide_grid(spacing=120e3, symbols=14, size=32, cp=16):
    rg = ofdm.ResourceGrid(symbols, size, spacing, cyclic_prefix_length=cp)
    return DDGrid(rg, max_doppler=0)


SPECTRA = {
    "28 GHz": (120e3, {"carrier_frequency": 28e9}, lambda f: pole_zero(f, 28e9)),
    "3.5 GHz": (15e3, {"carrier_frequency": 3.5e9}, lambda f: pole_zero(f, 3.5e9)),
    "wiener": (30e3, {"spectrum": lambda f: -20 * np.log10(f)}, lambda f: f**-2),
    "table": (
        30e3,
        {"spectrum": [(1e3, -70), (1e5, -110)]},
        lambda f: 0.1 / np.clip(f, 1e3, 1e5) ** 2,
    ),
}


@pytest.mark.parametrize("name", SPECTRA)
def test_ici_and_common_phase_are_the_spectrums_integrals(name):
    spacing, options, spectrum = SPECTRA[name]
    grid = wide_grid(spacing)
    x = np.exp(2j * np.pi * np.random.default_rng(0).random((2000, 1, 1, 14, 32)))
    out, gain = map(array, PhaseNoise(grid, return_channel=True, **options)(x))
    f = np.geomspace(1e-3, 16 * spacing, 50_000)
    common = np.sinc(f / spacing) ** 2
    ici = 2 * trapezoid(spectrum(f) * (1 - common), f)
    assert error_db(out, gain * x) == pytest.approx(10 * np.log10(ici), abs=0.2)
    # The prefix is a third of the time here, so a phase that paused in it would show.
    phase = np.unwrap(np.angle(gain[:, 0, 0, :, 0]))
    for lag in (1, 4, 13):
        change = 4 * np.sin(np.pi * f * lag * grid.symbol_period) ** 2
        expected = 2 * trapezoid(spectrum(f) * common * change, f)
        assert np.mean((phase[:, lag:] - phase[:, :-lag]) ** 2) == pytest.approx(expected, rel=0.1)


def test_a_device_has_one_oscillator_which_the_seed_governs():
    layer, draws = PhaseNoise(wide_grid(), 60e9), []
    x = normal(np.random.default_rng(0), 2, 2, 2, 14, 32)
    for seed in (5, 5, 6):
        config.seed = seed
        draws.append(np.fft.ifft(array(layer(x))) / np.fft.ifft(x))
    turn = draws[0]
    assert (turn == draws[1]).all() and error_db(abs(turn), np.ones(x.shape)) < -90
    assert error_db(turn[:, :, 0], turn[:, :, 1]) < -90
    for other in (draws[2], turn[::-1], turn[:, ::-1]):
        assert error_db(other, turn) > -25


@pytest.mark.one_framework
@pytest.mark.parametrize(("symbols", "size", "cp"), [(1, 2, 0), (1, 13, 1), (3, 7, 7)])
def test_the_smallest_frames_keep_their_power(symbols, size, cp):
    x = normal(np.random.default_rng(0), 2, 1, 1, symbols, size)
    out = array(PhaseNoise(wide_grid(30e3, symbols, size, cp), 28e9)(x))
    assert np.sum(abs(out) ** 2) == pytest.approx(np.sum(abs(x) ** 2), rel=1e-5)


def test_both_are_saved_in_a_model(tmp_path):
    grid = make_grid()
    oscillator = PhaseNoise(grid, spectrum=lambda f: -20 * np.log10(f))
    x, outputs = sent(grid), []
    for layer in (PowerAmplifier(grid, 2, 1.5), PhaseNoise(grid, 60e9), oscillator):
        keras.saving.save_model(keras.Sequential([layer]), tmp_path / "model.keras")
        for each in (layer, keras.saving.load_model(tmp_path / "model.keras").layers[0]):
            config.seed = 3
            outputs.append(array(each(x)))
        assert (outputs[-1] == outputs[-2]).all() and error_db(outputs[-1], x) > -40


@pytest.mark.parametrize(
    ("layer", "options", "message"),
    [
        (PowerAmplifier, {"backoff_db": np.nan}, "backoff_db is nan.* -30 and 100"),
        (PowerAmplifier, {"backoff_db": "3"}, "must be a number"),
        (PowerAmplifier, {"backoff_db": 3, "smoothness": 0}, "smoothness is 0,.* 0.5 and 1000"),
        (PhaseNoise, {}, "Give one of the two"),
        (PhaseNoise, {"carrier_frequency": 28e9, "spectrum": [(1, -90)]}, "Give one of the two"),
        (PhaseNoise, {"carrier_frequency": 28}, "Hz, such as 28e9"),
        (PhaseNoise, {"spectrum": [-70, -90]}, "must be pairs"),
        (PhaseNoise, {"spectrum": [(1e3, -70), (1e4,)]}, "must be pairs"),
        (PhaseNoise, {"spectrum": [(1e3, np.inf)]}, "finite"),
        (PhaseNoise, {"spectrum": [(-70, 1e3), (-90, 1e4)]}, "positive and rising"),
        (PhaseNoise, {"spectrum": lambda f: 1e-9}, "must be in dBc/Hz"),
    ],
)
def test_impossible_values_are_refused(layer, options, message):
    with pytest.raises(ValueError, match=message):
        layer(make_grid(), **options)
