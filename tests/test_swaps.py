"""Our layers in the place of Sionna's blocks, one at a time."""

import numpy as np
import pytest
from reference import *
from sionna.phy import Block, channel, config, ofdm
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.mimo import StreamManagement
from sionna.phy.utils import sim_ber

import sionna_ddsp as ddsp
from sionna_ddsp.backend import compat, ops

ONE_STREAM = StreamManagement([[1]], 1)
STRONG = ddsp.DDPilot(power_fraction=0.5)


def demap(x_hat, no_eff):
    return Demapper("app", "qam", 2)(x_hat, no_eff)


@pytest.mark.parametrize("name", ["ls", "lmmse"])
def test_sionnas_estimators_feed_our_equalizers(name):
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [0, 2, 4, 6, 8]}
    grid = make_grid(9, 32, 4, None, 3280, num_guard_carriers=(1, 1), **pilots)
    rg = grid.resource_grid
    b, x, y, _, no = simulate(grid, tdl_c(600), 30, batch=8)
    estimator = ofdm.LSChannelEstimator(rg, "lin")
    if name == "lmmse":
        time = ofdm.tdl_time_cov_mat("C", 600 / 3.6, 5.9e9, rg.ofdm_symbol_duration, 9)
        freq = ofdm.tdl_freq_cov_mat("C", 30e3, 30, 300e-9)
        estimator = compat.lmmse_estimator(rg, time, freq, None, "f-t")
    h_hat, err_var = estimator(y, ops.const(no + grid.ici_power, y))
    no = ops.const(no, y)

    def typical_error(equalizer):
        return np.median(abs(array(equalizer(y, h_hat, err_var, no)[0]) - x) ** 2)

    theirs = typical_error(ofdm.LMMSEEqualizer(rg, ONE_STREAM))
    for kind in (ddsp.IMFCEqualizer, ddsp.CGEqualizer, ddsp.FullMMSEEqualizer):
        assert typical_error(kind(grid)) < (0.5 if name == "lmmse" else 0.95) * theirs
    detector = ofdm.LinearDetector("lmmse", "bit", "app", rg, ONE_STREAM, "qam", 2)
    assert ber(ddsp.ICIDetector(grid, 2)(y, h_hat, err_var, no), b) < ber(
        detector(y, h_hat, err_var, no), b
    )


@pytest.mark.parametrize("kind", [ddsp.ThresholdEstimator, ddsp.FractionalDDEstimator])
def test_our_estimators_and_the_canceller_feed_sionnas_blocks(kind):
    grid = make_grid(32, 64, 9, STRONG, num_guard_carriers=(2, 2), dc_null=True)
    rg = grid.resource_grid
    b, x, y, _, no = simulate(grid, ddsp.PaperChannel(1000 / 3.6, num_rx_ant=2), 20, batch=8)
    h_hat, err_var = kind(grid)(y, no)
    y_data, no_data = ddsp.DDPilotCanceller(grid)(y, h_hat, no, err_var)
    x_hat, no_eff = map(array, ofdm.LMMSEEqualizer(rg, ONE_STREAM)(y_data, h_hat, err_var, no_data))
    assert 0.5 < np.mean(abs(x_hat - x) ** 2 / no_eff) < 2
    detector = ofdm.LinearDetector("lmmse", "bit", "app", rg, ONE_STREAM, "qam", 2)
    limit = 0.05 if kind is ddsp.ThresholdEstimator else 0.01
    assert ber(detector(y_data, h_hat, err_var, no_data), b) < limit


def test_the_canceller_leaves_the_frame_of_sionnas_mapper():
    grid = make_grid(pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2])
    frame = Frame(grid, no=0.0)
    plain = ofdm.ResourceGridMapper(grid.resource_grid)(ops.convert(frame.x, "single"))
    y_data, no_data = ddsp.DDPilotCanceller(grid)(frame.y, frame.paths, 0.1)
    assert error_db(y_data, through(frame.dense, plain)) < -100
    leaked = (abs(frame.dense) ** 2).sum((1, 2, 3, 4, 5, 6)) - (abs(frame.h) ** 2).sum(
        (1, 2, 3, 4, 5, 6)
    )
    assert array(no_data).ravel() == pytest.approx(0.1 / 0.8 + leaked / 128, rel=1e-2)
    _, more = ddsp.DDPilotCanceller(grid)(frame.y, frame.paths, 0.1, 0.04)
    assert array(more - no_data).ravel() == pytest.approx(0.04 * 0.2 / 0.8, rel=1e-3)


@pytest.mark.parametrize("domain", ["frequency", "time"])
def test_our_receivers_follow_sionnas_channels(domain):
    speed, l_min = (30, 0) if domain == "frequency" else (1000 / 3.6, -3)
    options = {"num_guard_carriers": (4, 4), "grid": {"l_min": l_min}}
    grid = make_grid(16, 64, 14, STRONG, DOPPLER * speed * 3.6e-3, **options)
    rg, model, no = grid.resource_grid, ddsp.PaperChannel(speed), 1e-3
    b, x = random_symbols(np.random.default_rng(0), grid, 4)
    x = ddsp.DDPilotMapper(grid)(x)
    config.seed = 2
    ideal = ddsp.ICIChannel(model, grid)(x, no)
    config.seed = 2  # the same paths again
    if domain == "frequency":
        y = channel.OFDMChannel(model, rg)(x, no)
    else:
        time = channel.TimeChannel(model, rg.bandwidth, rg.num_time_samples, l_min=l_min, l_max=11)
        y = ofdm.OFDMDemodulator(64, l_min, 14)(time(ofdm.OFDMModulator(14)(x), no))
    estimator, equalizer = ddsp.FractionalDDEstimator(grid), ddsp.IMFCEqualizer(grid)
    theirs, ours = (ber(demap(*equalizer(v, *estimator(v, no), no)), b) for v in (y, ideal))
    assert theirs < 1.3 * ours + 1e-3 < 0.04
    assert ber(ddsp.IterativeReceiver(grid, 2)(y, no), b) < 0.003


def test_a_coded_link_runs_in_sim_ber(compiled):
    class Link(Block):
        def __init__(self):
            super().__init__()
            grid = make_grid(16, 32, 5, STRONG)
            self.source, self.encoder = BinarySource(), LDPC5GEncoder(400, 1024)
            self.mapper, self.frame = Mapper("qam", 2), ddsp.DDPilotMapper(grid)
            self.channel = ddsp.ICIChannel(ddsp.PaperChannel(1000 / 3.6), grid)
            self.estimator, self.equalizer = (
                ddsp.FractionalDDEstimator(grid),
                ddsp.IMFCEqualizer(grid),
            )
            self.demapper, self.decoder = Demapper("app", "qam", 2), LDPC5GDecoder(self.encoder)

        def call(self, batch_size, ebno_db):
            no, bits = 10 ** (-ebno_db / 10), self.source([batch_size, 1, 1, 400])
            y = self.channel(self.frame(self.mapper(self.encoder(bits))), no)
            x_hat, no_eff = self.equalizer(y, *self.estimator(y, no), no)
            return bits, self.decoder(self.demapper(x_hat, no_eff))

    mode = {"graph_mode": "graph"} if ops.NAME == "tensorflow" else {}
    _, bler = sim_ber(Link(), ops.convert([-5, 18], "single"), 8, 1, verbose=False, **mode)
    assert array(bler).tolist() == [1, 0]
