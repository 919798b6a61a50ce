"""The practical receiver on frames that are built here, one resource element at a time."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import normal
from sionna.phy import nr, ofdm
from sionna.phy.mapping import qam

from sionna_ddsp.backend import ops
from sionna_ddsp.link.baselines import PracticalReceiver
from sionna_ddsp.link.baselines.calibration import noise_factors
from sionna_ddsp.link.baselines.covariance import measure_covariance
from sionna_ddsp.link.baselines.sounding import DELAYS
from sionna_ddsp.link.baselines.wiener import NOISE_RATIOS, Axis, Spectrum, _likelihood

SPACING = 30e3
numpy_only = pytest.mark.one_framework


def kronecker(symbols=(2, 11), size=48, users=1, **more):
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": list(symbols)}
    return ofdm.ResourceGrid(14, size, SPACING, users, 1, size // 12, **pilots, **more)


def dmrs(kind, length, ports):
    configs = [nr.PUSCHConfig(n_size_bwp=4) for _ in ports]
    for config, port in zip(configs, ports, strict=True):
        config.dmrs.config_type, config.dmrs.length = kind, length
        config.dmrs.additional_position, config.dmrs.dmrs_port_set = 1, [port]
    pattern = nr.PUSCHPilotPattern(configs)
    return ofdm.ResourceGrid(14, 48, SPACING, len(ports), 1, 4, pilot_pattern=pattern)


def with_ptrs():
    mask = np.zeros((1, 1, 14, 96), bool)
    mask[..., [2, 11], :] = mask[..., ::24] = True
    pattern = ofdm.PilotPattern(mask, np.ones((1, 1, mask.sum()), np.complex64))
    return ofdm.ResourceGrid(14, 96, SPACING, 1, 1, 8, pilot_pattern=pattern)


def send(rg, antennas=2, no=0.01, delay=0.0, shift=0.0, phase=0.0, frames=3):
    """16-QAM on one path for each user, with the ICI of its shift: y, h and the bits."""
    rng, users, size = np.random.default_rng(0), rg.num_tx, rg.fft_size
    bits = rng.integers(2, size=(frames, users, 1, int(rg.num_data_symbols), 4))
    symbols = ops.convert(np.asarray(qam(4))[bits @ [8, 4, 2, 1]], "single")
    x = ops.to_numpy(ofdm.ResourceGridMapper(rg)(symbols))[:, None, :, 0]
    delay, shift = (np.reshape(value, (-1, 1, 1)) for value in (delay, shift))
    time = np.arange(14)[:, None] * rg.ofdm_symbol_duration + np.arange(size) / size / SPACING
    turn = np.exp(1j * (2 * np.pi * shift * time + phase))
    directions = np.outer(np.arange(antennas), np.arange(users)) / antennas
    gain = np.exp(2j * np.pi * (directions + rng.random((frames, 1, users))))[..., None, None]
    h = gain * np.exp(-2j * np.pi * delay * SPACING * np.arange(size))
    y = np.fft.fft(np.fft.ifft(h * x) * turn).sum(2)
    y = y + no**0.5 * normal(rng, *y.shape)
    h = (h * turn.mean(-1, keepdims=True))[..., rg.effective_subcarrier_ind]
    return y[:, None], h[:, None, :, :, None], bits.reshape(frames, users, 1, -1)


def errors(found, bits):
    return np.mean((ops.to_numpy(found.llr) > 0) != bits)


def test_it_reports_each_users_offsets_and_the_noise():
    rg = kronecker(size=96, users=2, num_guard_carriers=(3, 2), dc_null=True)
    y, _, bits = send(rg, 4, delay=[1.5e-6, -0.5e-6], shift=[300, -300])
    found = PracticalReceiver(rg, 4)(ops.convert(y, "single"))
    assert errors(found, bits) == 0
    np.testing.assert_allclose(found.timing[:, 0], [[1.5e-6, -0.5e-6]] * 3, atol=3e-8)
    np.testing.assert_allclose(found.frequency_offset[:, 0], [[300, -300]] * 3, atol=25)
    assert found.noise_power.mean() == pytest.approx(0.01, rel=0.2)
    assert found.sinr.mean() == pytest.approx(4 / 0.01, rel=0.3)


@numpy_only
@pytest.mark.parametrize(
    ("kind", "length", "ports"),
    [(1, 1, (0, 1, 2, 3)), (2, 1, (0, 1, 2)), (1, 2, (0, 1, 4, 5)), (2, 2, (0, 1, 6, 7))],
)
def test_ports_that_share_their_elements_are_kept_apart_despite_their_delays(kind, length, ports):
    rg = dmrs(kind, length, ports)
    y, h, bits = send(rg, 4, 0.001, delay=np.linspace(1.2e-6, 0, len(ports)))
    found = PracticalReceiver(rg, 4)(y)
    # Plain despreading would leave -19 dB of type 2's latest port in its neighbour, and -13 of 1's.
    assert np.mean(abs(ops.to_numpy(found.h_hat) - h) ** 2) < 10**-2.8
    assert errors(found, bits) == 0


@numpy_only
def test_a_common_offset_is_removed_with_its_ici():
    rg = kronecker((2, 5, 8, 11))
    y, _, bits = send(rg, no=0.001, shift=3000)  # whose ICI is 15 dB above the noise
    found = PracticalReceiver(rg, 4)(y)
    assert errors(found, bits) == 0 and found.noise_power.mean() < 0.002


@numpy_only
def test_ptrs_give_a_wandering_phase_and_an_offset_that_dmrs_would_alias():
    rg, phase = with_ptrs(), np.deg2rad(11) * np.random.default_rng(1).normal(size=14).cumsum()
    y, h, bits = send(rg, shift=2200, phase=phase[:, None])
    found = PracticalReceiver(rg, 4)(y)
    assert errors(found, bits) < 1e-3
    assert np.mean(abs(ops.to_numpy(found.h_hat) - h) ** 2) < 0.005


@numpy_only
def test_a_neighbour_on_part_of_the_band_is_rejected():
    rg, rng = kronecker(size=96), np.random.default_rng(1)
    y, _, bits = send(rg, 4)
    y[..., 24:60] += np.array([1, 1j, 1, -1])[:, None, None] * normal(rng, 3, 1, 1, 14, 36) * 0.7
    assert errors(PracticalReceiver(rg, 4)(y), bits) < 0.005  # combining alone loses about 0.03


@numpy_only
def test_a_spur_costs_only_its_own_subcarrier():
    rg = kronecker()
    y, _, bits = send(rg)
    y[..., 20] += 30
    found = PracticalReceiver(rg, 4)(y)
    llr, bits = (x.reshape(3, 12, 48, 4) for x in (ops.to_numpy(found.llr), bits))
    assert abs(llr[:, :, 20]).max() < 0.01
    assert not np.delete((llr > 0) != bits, 20, 2).any()


@numpy_only
@settings(max_examples=6)
@given(st.floats(-15, 15), st.floats(0, 3))
def test_neither_the_scale_nor_an_antennas_gain_matters(exponent, gap):
    rg = kronecker()
    y, _, bits = send(rg, no=0.04)
    found = PracticalReceiver(rg, 4)(y * 10**exponent * np.array([1, 10**-gap])[:, None, None])
    assert errors(found, bits) < 0.01 and found.sinr.mean() > 30


def test_silence_gives_no_opinion_and_bad_input_an_error():
    receiver, y = PracticalReceiver(kronecker(), 4), np.zeros((1, 1, 2, 14, 48), complex)
    assert abs(ops.to_numpy(receiver(y).llr)).max() < 0.01
    with pytest.raises(ValueError, match=r"\[1, 2, 14, 48\].*14, 48\]"):
        receiver(y[0])
    with pytest.raises(ValueError, match="NaN"):
        receiver(y + np.nan)
    with pytest.raises(ValueError, match="no embedded pilots"):
        PracticalReceiver(ofdm.ResourceGrid(14, 48, SPACING), 4)


@numpy_only
def test_the_likelihood_is_that_of_dense_covariances():
    at, x, shift = np.array([0, 1, 6, 7, 12]), normal(np.random.default_rng(0), 1, 3, 5), 0.013
    quadratic, log_det = _likelihood(DELAYS, tuple(at))(x, np.array([shift]), None)
    lags = at[:, None] - at
    covariance = DELAYS.correlations(lags)[5] * np.exp(2j * np.pi * shift * lags)
    covariance = covariance + NOISE_RATIOS[8] * np.eye(5)
    due = np.mean(x[0].T.conj() * np.linalg.solve(covariance, x[0].T)).real
    assert quadratic[0, 5, 8, 0] == pytest.approx(due)
    assert log_det[5, 8, 0] == pytest.approx(np.linalg.slogdet(covariance)[1])


@numpy_only
def test_a_filter_of_several_windows_errs_as_it_says():
    rng, positions = np.random.default_rng(0), np.delete(np.arange(301), 150)
    axis, shifts = Axis(DELAYS, [positions[::2]], positions), rng.uniform(-0.05, 0, 40)
    paths = np.exp(2j * np.pi * np.outer(shifts, np.arange(301)))
    h = normal(rng, 1, 400, 40) @ paths[:, positions] / 40**0.5
    seen = h[..., ::2] + 0.1**0.5 * normal(rng, 1, 400, 150)
    found = axis.filter(0, seen, Spectrum(paths.mean(0)[None], np.ones(1), np.full(1, 0.1)))
    error = np.mean(abs(found.values - h) ** 2, 1)
    np.testing.assert_allclose(error, found.miss + 0.1 * found.gain, rtol=0.25)
    assert error.mean() < 0.015
    assert axis.measure([seen]).noise == pytest.approx(0.1, rel=0.1)


@numpy_only
def test_white_noise_is_averaged_over_the_band():
    samples = normal(np.random.default_rng(0), 4, 4, 480)
    found = measure_covariance(samples, np.arange(480) // 2, 240)
    assert np.mean(abs(found - np.eye(4)) ** 2) < 0.1 / 24  # a block's own samples give 1/24


@numpy_only
def test_the_scatter_of_the_data_corrects_a_wrong_noise_power():
    rng, symbol = np.random.default_rng(0), np.repeat(np.arange(14), 96)
    noise = normal(rng, 1, len(symbol))
    x_hat = rng.choice(np.asarray(qam(4)), noise.shape) + 0.02**0.5 * noise
    for factor in (0.25, 1, 8):
        found = noise_factors(x_hat, np.full(x_hat.shape, 0.02 / factor), symbol, 4)
        np.testing.assert_allclose(found, factor, rtol=0.25)
