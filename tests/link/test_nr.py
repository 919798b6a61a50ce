"""Our layers inside Sionna's PUSCH receiver, with the transmitter untouched."""

import numpy as np
import pytest
from sionna.phy import nr, ofdm
from sionna.phy.channel import TimeChannel

import sionna_ddsp as ddsp
from sionna_ddsp.backend import ops

NO = 1e-3


def transmitter(layers, domain="freq"):
    """64-QAM on four resource blocks, with DMRS on symbols 2, 5, 8 and 11."""
    pusch = nr.PUSCHConfig(num_layers=layers, num_antenna_ports=layers)
    pusch.dmrs.additional_position = 3
    pusch.dmrs.dmrs_port_set = [0, 2][:layers]
    pusch.tb.mcs_index = 20
    return nr.PUSCHTransmitter(pusch, output_domain=domain)


def channel(layers, doppler):
    """Two paths, with other gains for each layer."""
    gain = np.array([[[1, 0.3], [0.3j, -0.2]], [[0.2, 0.3j], [1j, 0.3]]])[:, :layers]
    shared = np.array([[0, 1 / 720e3], doppler])[:, None, None, None]
    return ddsp.PathListChannel(ddsp.Paths(gain[None, None, :, None], *shared))


def llr_errors(tx, y, bits, **blocks):
    """The share of wrong bits that `PUSCHReceiver` hands to its decoder."""
    receiver = nr.PUSCHReceiver(tx, tb_decoder=lambda llr: (llr, None), **blocks)
    llr = ops.to_numpy(receiver(y, ops.convert(NO, "single")))
    return np.mean((llr > 0) != ops.to_numpy(tx._tb_encoder(bits)))


def test_the_detector_cancels_ici_behind_sionnas_dmrs_estimator():
    tx = transmitter(1)
    grid = ddsp.DDGrid(tx.resource_grid, max_doppler=1500)
    x, bits = tx(1)
    y = ddsp.ICIChannel(channel(1, [1400, 1400]), grid)(x, NO)
    # Told the Doppler shift, Sionna's estimator follows the channel, which leaves the ICI.
    turn = np.exp(2j * np.pi * 1400 * grid.symbol_starts)
    delays = np.exp(-2j * np.pi * np.outer(grid.frequencies, [0, 1 / 720e3]))
    covariances = np.outer(turn, turn.conj()), delays @ delays.conj().T / 2
    time, freq = (ops.convert(matrix, "single") for matrix in covariances)
    if ops.NAME == "torch":
        estimator = nr.PUSCHLMMSEChannelEstimator(
            tx.resource_grid, 1, 3, 2, time, freq, order="f-t"
        )
    else:
        lmmse = ofdm.LMMSEInterpolator(tx.pilot_pattern, time, freq, order="f-t")
        estimator = nr.PUSCHLSChannelEstimator(tx.resource_grid, 1, 3, 2, interpolator=lmmse)
    linear = llr_errors(tx, y, bits, channel_estimator=estimator)
    ours = llr_errors(
        tx, y, bits, channel_estimator=estimator, mimo_detector=ddsp.ICIDetector(grid, 6)
    )
    assert linear > 0.02
    assert ours < linear / 5


@pytest.mark.parametrize(("domain", "layers"), [("freq", 2), ("time", 1)])
def test_the_loop_delivers_a_block_that_the_default_receiver_loses(domain, layers):
    tx, model = transmitter(layers, domain), channel(layers, [1100, -700])
    rg, l_min = tx.resource_grid, -1 if domain == "time" else 0
    grid = ddsp.DDGrid(rg, max_doppler=1200, max_delay=2e-6, l_min=l_min)
    x, bits = tx(1)
    if domain == "time":
        y = TimeChannel(model, rg.bandwidth, int(rg.num_time_samples), l_min=l_min, l_max=2)(x, NO)
    else:
        y = ddsp.ICIChannel(model, grid)(x, NO)
    options = {"input_domain": domain, "l_min": l_min}
    assert llr_errors(tx, y, bits, **options) > 0.15  # beyond any code of this rate
    receiver = nr.PUSCHReceiver(
        tx,
        channel_estimator=ddsp.IterativeReceiver(grid, 6, num_iter=6).estimate,
        mimo_detector=ddsp.ICIDetector(grid, 6, num_iter=2),
        **options,
    )
    np.testing.assert_array_equal(ops.to_numpy(receiver(y, NO)), ops.to_numpy(bits))
