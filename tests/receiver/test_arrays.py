"""Large arrays, precoding groups, and a wrong code."""

import numpy as np
import pytest
from reference import array, error_db, make_grid, normal, tdl_c
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Mapper

import sionna_ddsp as ddsp
from experiments.survey import conditions, links, measures
from sionna_ddsp.backend import ops
from sionna_ddsp.core.tuning import Tuning
from sionna_ddsp.receiver.noise.estimator import NoiseEstimator
from sionna_ddsp.receiver.noise.residual import Residual


def estimate_noise(antenna_count, direction, convert=np.asarray):
    """Ten updates on unit noise plus one interferer 20 dB above it from each antenna's view."""
    rng, pilots = np.random.default_rng(0), {"pilot_pattern": "kronecker"}
    grid = make_grid(14, 108, 8, None, pilot_ofdm_symbol_indices=[2, 5, 8, 11], **pilots)
    y = normal(rng, 1, 1, antenna_count, 14, 108)
    y = convert(y + 10 * direction[:, None] * normal(rng, 14, 108))
    estimator, known = (
        NoiseEstimator(grid, 2, Tuning()),
        ops.const(grid.layout.embedded_pilots[None], y),
    )
    frame, noise = estimator.initialize(y, None, ops.const(1.0, y), known)
    for _ in range(10):
        (r,) = estimator.whiten(noise, ops.scale(frame.y, noise.gain))
        noise = estimator.update(noise, Residual(r, 1 / noise.variance, 0 * noise.variance))
    return estimator, frame, noise


@pytest.mark.parametrize("antenna_count", [4, 24])
@pytest.mark.parametrize(
    "convert", [np.asarray, lambda x: ops.convert(x, "double")], ids=["numpy", "framework"]
)
def test_the_whitener_attains_the_sinr_of_the_dense_true_covariance(antenna_count, convert):
    rng = np.random.default_rng(1)
    # The interferer's direction turns along the band, so that no one basis holds it.
    delays = rng.uniform(0, 0.004, (antenna_count, 1))
    direction = np.exp(2j * np.pi * (rng.random((antenna_count, 1)) + delays * np.arange(108)))
    estimator, frame, noise = estimate_noise(antenna_count, direction, convert)
    scale = array(frame.antenna_scale * noise.gain)[0, :, 0, 0]
    columns = np.diag(scale)[None, :, :, None, None] * np.ones((14, 108), complex)
    whitener = array(estimator.whiten(noise, convert(columns))[0])[0, :, :, 5].transpose(2, 0, 1)

    h = normal(rng, 108, antenna_count, 1) + direction.T[..., None]
    covariance = np.eye(antenna_count) + 100 * direction.T[..., None] * direction.T.conj()[:, None]
    combiner = whitener.conj().mT @ whitener @ h
    sinr = abs(combiner.conj().mT @ h) ** 2 / (combiner.conj().mT @ covariance @ combiner).real
    optimum = (h.conj().mT @ np.linalg.solve(covariance, h)).real
    assert np.mean(sinr / optimum) > 0.8
    total = array(estimator.compute_powers(frame, noise).total)
    assert total.mean() == pytest.approx(101, rel=0.3)


@pytest.mark.one_framework
@pytest.mark.parametrize(("family", "max_loss"), [("array", 0.05), ("precoded", 0.03)])
def test_the_median_link_of_a_family_is_close_to_the_true_channel(family, max_loss, monkeypatch):
    monkeypatch.setattr(links, "WORK", 1)
    losses = []
    for seed in range(7000, 7005):
        frames = links.draw(seed, 25_000, conditions=conditions.BLIND, family=family)
        llr = ddsp.IterativeReceiver(frames.told, frames.link.bits_per_symbol)(frames.y)
        information = measures.information(llr, frames.bits).mean()
        losses.append(measures.with_true_channel(frames).mean() - information)
    assert np.median(losses) < max_loss


def test_a_gain_on_each_antenna_of_a_large_array_changes_nothing():
    rng, grid = np.random.default_rng(0), make_grid(8, 24, 2)
    x = array(ddsp.DDPilotMapper(grid)(Mapper("qam", 2)(BinarySource()([1, 1, 1, 384]))))
    y = normal(rng, 12, 1, 1) * x + 0.3 * normal(rng, 1, 1, 12, 8, 24)
    layer = ddsp.IterativeReceiver(grid, 2, num_iter=3, precision="double")
    assert error_db(layer(y * 10 ** rng.uniform(-3, 3, (12, 1, 1))), layer(y)) < -100


@pytest.mark.one_framework
def test_data_that_are_no_codeword_do_not_corrupt_the_estimates():
    grid, decoder = make_grid(14, 64, 8), ddsp.LayeredLDPCDecoder(LDPC5GEncoder(1200, 3584))
    x = ddsp.DDPilotMapper(grid)(Mapper("qam", 4)(BinarySource()([4, 1, 1, 3584])))
    y = ddsp.ICIChannel(tdl_c(), grid, True)(x, 0.003)
    with_decoder, without = (
        array(ddsp.IterativeReceiver(grid, 4, d, return_report=True)(y)[1].sinr)
        for d in (decoder, None)
    )
    assert with_decoder == pytest.approx(without, rel=0.3)
