import copy
import json
import pickle

import keras
import numpy as np
import pytest
from reference import *
from sionna.phy.mapping import Constellation, Demapper, Mapper, SymbolDemapper
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import MMSEPICDetector

import sionna_ddsp as ddsp
from sionna_ddsp.backend import ops
from sionna_ddsp.core.basis import SymbolBasis
from sionna_ddsp.core.operator import ChannelOperator, fold_paths, path_terms
from sionna_ddsp.core.tuning import Tuning
from sionna_ddsp.equalization.observation import Observation
from sionna_ddsp.equalization.posterior import compute_gram_band


def test_the_band_is_that_of_the_dense_gram_matrix():
    frame = Frame(make_grid(4, 15, num_tx=2, grid={"l_min": -1}, pilot=None), antennas=2)
    basis = SymbolBasis(frame.grid, DOPPLER, tolerance=1e-10)
    paths = fold_paths(ddsp.Paths(*(ops.convert(v, "double") for v in frame.paths)))
    terms = path_terms(frame.grid, paths, basis.windows)
    weight = ops.const(np.ones((2, 2, 4, 15)), terms)
    band = compute_gram_band(basis, Observation(None, ChannelOperator(None), terms, weight, None))
    gram = np.einsum("bnaisj,bnaitk->bstnjk", frame.dense[:, 0].conj(), frame.dense[:, 0])
    for d, block in enumerate(band):
        assert error_db(block, gram[..., np.arange(15), (np.arange(15) + d) % 15]) < -80
    assert len(band) == 3


@pytest.mark.one_framework
@pytest.mark.parametrize(("bits", "snr_db"), [(4, 10), (4, 30), (6, 28)])
def test_it_beats_dense_mmse_and_knows_its_error_rate(bits, snr_db):
    grid = paper_grid()
    b, _, y, h, no = simulate(grid, tdl_c(), snr_db, bits, batch=3)
    llr = ddsp.ICIDetector(grid, bits)(y, h, 0.0, no)
    linear = Demapper("app", "qam", bits)(*ddsp.FullMMSEEqualizer(grid)(y, h, 0.0, no))
    assert ber(llr, b) < ber(linear, b)
    assert 0.5 < ber(llr, b) / predicted_ber(llr) < 2


def test_it_separates_streams_and_rejects_another_cell():
    streams = StreamManagement(np.eye(2), 2)
    options = {"num_tx": 2, "num_streams_per_tx": 2, "grid": {"stream_management": streams}}
    frame = Frame(make_grid(8, 32, **options), no=0.02, bits=4, antennas=4, num_rx=2)
    inputs = frame.y, frame.paths, 0.0, frame.no
    llr = ddsp.ICIDetector(frame.grid, 4)(*inputs)
    linear = Demapper("app", "qam", 4)(*ddsp.FullMMSEEqualizer(frame.grid)(*inputs))
    assert ber(llr, frame.bits) < 0.9 * ber(linear, frame.bits) < 0.05


DOUBLE = {"precision": "double"}
LOPSIDED = 2 * normal(np.random.default_rng(5), 8) + 1  # neither of zero mean nor of unit power


def custom(points, **options):
    return Constellation("custom", points.shape[0].bit_length() - 1, points, **options, **DOUBLE)


def without_ici(constellation, streams=1, no=0.5):
    """A grid with pilots and guards, and y, h_hat, err_var and no on it."""
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [1]}
    options = {"num_tx": streams, "num_guard_carriers": (1, 1)} | pilots
    grid, rng = make_grid(4, 10, pilot=None, max_doppler=0.0, **options), np.random.default_rng(0)
    b = rng.integers(0, 2, (2, streams, 1, 24 * constellation.num_bits_per_symbol))
    x = Mapper(constellation=constellation, **DOUBLE)(ops.convert(b, "double"))
    sent = array(ddsp.DDPilotMapper(grid, **DOUBLE)(x))
    h = normal(rng, 2, 1, 2, streams, 1, 4, 10)
    y = (h * sent[:, None, None]).sum((3, 4)) + no**0.5 * normal(rng, 2, 1, 2, 4, 10)
    return grid, [ops.convert(v, "double") for v in (y, h[..., 1:-1], 0.0, no)]


@pytest.fixture
def untempered(monkeypatch):
    """Sionna's blocks never widen a variance, nor keep a prior from being sure."""
    monkeypatch.setattr(
        "sionna_ddsp.equalization.propagation.calibrate_precision", lambda f, *_: f.precision
    )
    monkeypatch.setattr(ddsp.ICIDetector, "_tuning", Tuning(min_variance=1e-9))


@pytest.mark.parametrize("kind", ["qam", "pam", "custom"])
@pytest.mark.parametrize("hard_out", [False, True])
def test_one_round_with_a_prior_is_sionnas_mmse_pic(kind, hard_out, untempered):
    points = custom(LOPSIDED) if kind == "custom" else None
    points = points or Constellation(kind, 4 if kind == "qam" else 1, **DOUBLE)
    grid, (y, h, err_var, no) = without_ici(points, streams=2)
    shape = 2, 2, 1, 24 * points.num_bits_per_symbol
    prior = ops.convert(np.random.default_rng(1).normal(0, 2, shape), "double")
    options = {"constellation": points, "hard_out": hard_out, "num_iter": 1} | DOUBLE
    streams = StreamManagement(np.ones((1, 2)), 1)
    theirs = MMSEPICDetector("bit", "app", grid.resource_grid, streams, **options)
    ours, inputs = ddsp.ICIDetector(grid, **options), (y, h, prior, err_var, no)
    assert error_db(ours(*inputs), theirs(*inputs)) < -70
    assert error_db(ours(y, h, err_var, no, prior=prior), ours(*inputs)) < -200


@pytest.mark.parametrize("kind", ["qam", "custom"])
def test_symbols_are_those_of_sionnas_demapper_and_leave_out_their_prior(kind, untempered):
    points = custom(LOPSIDED) if kind == "custom" else Constellation("qam", 4, **DOUBLE)
    grid, inputs = without_ici(points)
    y, h = array(inputs[0])[:, 0, :, [0, 2, 3], 1:-1], array(inputs[1])[:, 0, :, 0, 0, [0, 2, 3]]
    y, h = (v.transpose(1, 2, 0, 3).reshape(2, 2, 1, 1, 24) for v in (y, h))
    gain = (abs(h) ** 2).sum(1)
    combined = (ops.convert(v, "double") for v in ((h.conj() * y).sum(1) / gain, 0.5 / gain))
    expected = array(SymbolDemapper(constellation=points, **DOUBLE)(*combined))
    options = {"output": "symbol", "constellation": points, "num_iter": 1} | DOUBLE
    soft = ddsp.ICIDetector(grid, **options)
    assert error_db(soft(*inputs), expected) < -70
    prior = np.random.default_rng(1).normal(size=expected.shape)
    assert error_db(soft(*inputs, prior=prior), expected) < -70
    hard = array(ddsp.ICIDetector(grid, hard_out=True, **options)(*inputs))
    assert hard.dtype == np.int32 and (hard == expected.argmax(-1)).all()


@pytest.mark.one_framework
def test_all_ways_to_state_qam_and_a_prior_agree_in_two_cells():
    streams = StreamManagement(np.eye(2), 2)
    options = {"num_tx": 2, "num_streams_per_tx": 2, "grid": {"stream_management": streams}}
    frame = Frame(make_grid(4, 16, pilot=None, **options), no=0.05, bits=4, antennas=3, num_rx=2)
    inputs, points = (frame.y, frame.paths, 0.01, frame.no), custom(qam(4, **DOUBLE))
    fast, general, symbols = (
        ddsp.ICIDetector(frame.grid, 4, num_iter=3, **more, **DOUBLE)
        for more in ({}, {"constellation": points}, {"output": "symbol"})
    )
    prior = np.random.default_rng(0).normal(2 * (2 * frame.bits - 1), 2)
    plain, aided = fast(*inputs), fast(*inputs, prior=prior)
    assert error_db(fast(*inputs, prior=0 * prior), plain) < -100
    assert error_db(general(*inputs, prior=prior), aided) < -100

    labels = (np.arange(16) >> np.arange(4)[::-1, None]) & 1
    logits = prior.reshape(2, 2, 2, -1, 4) @ labels
    p = np.exp(array(symbols(*inputs, prior=logits)) + logits)
    llr = np.log((p @ labels.T) / (p @ (1 - labels.T))).reshape(prior.shape)
    assert error_db(llr - prior, aided) < -100

    certain = array(fast(*inputs, prior=np.inf * (2 * frame.bits - 1)))
    assert np.isfinite(certain).all()
    assert ber(certain, frame.bits) < ber(aided, frame.bits) < ber(plain, frame.bits)


def trainable(points):
    """A constellation whose points can be trained, and those points."""
    variable = ops.convert(points, "double")
    if ops.NAME == "torch":
        variable.requires_grad_()
    else:
        import tensorflow as tf

        variable = tf.Variable(variable)
    return custom(variable), variable


@pytest.mark.filterwarnings("ignore:IterativeReceiver finds")  # the frame holds 4-QAM
@pytest.mark.parametrize("name", ["ICIDetector", "IterativeReceiver"])
def test_gradients_reach_the_points(name):
    points, variable = trainable(LOPSIDED)
    frame, rng = Frame(make_grid(4, 8, 2), no=0.1, batch=1), np.random.default_rng(0)
    layer = getattr(ddsp, name)(frame.grid, constellation=points, num_iter=2, **DOUBLE)
    inputs = (frame.y, frame.h, 0.01, 0.1) if name == "ICIDetector" else (frame.y, 0.1)
    mix, step = ops.convert(rng.normal(size=96), "double"), normal(rng, 8)

    def loss(h=None):
        if h:
            points.points = ops.convert(LOPSIDED + h * step, "double")
        return ops.sum(ops.reshape(layer(*inputs), [-1]) * mix, 0)

    _, (gradient,) = ops.value_and_grad(loss, [variable])
    with pytest.raises(NotImplementedError, match=r"trainable.*cannot be saved"):
        layer.get_config()
    slope = float(array(loss(1e-7) - loss(-1e-7))) / 2e-7
    assert np.vdot(array(gradient), step).real == pytest.approx(slope, rel=1e-4)


def test_a_compiled_detector_follows_new_points(compiled):
    points = custom(LOPSIDED)
    grid, inputs = without_ici(points)
    detector = ddsp.ICIDetector(grid, constellation=points, num_iter=1, **DOUBLE)
    prior = np.random.default_rng(0).normal(size=(2, 1, 1, 72))
    before = array(detector(*inputs, prior=prior))
    points.points = ops.convert(LOPSIDED[::-1], "double")  # every label is inverted
    assert error_db(-detector(*inputs, prior=-prior), before) < -100


@pytest.mark.parametrize("kind", ["qam", "pam", "custom"])
def test_the_options_are_saved_and_copied(kind, tmp_path):
    points = custom(LOPSIDED, normalize=True, center=True)
    points = points if kind == "custom" else Constellation(kind, 2, **DOUBLE)
    grid, inputs = without_ici(points)
    options = {"hard_out": True, "output": "symbol", "num_iter": 1} | DOUBLE
    detector = ddsp.ICIDetector(grid, constellation=points, **options)
    twins = [ddsp.ICIDetector.from_config(json.loads(json.dumps(detector.get_config())))]
    keras.saving.save_model(detector, tmp_path / "detector.keras")
    twins += [keras.saving.load_model(tmp_path / "detector.keras"), copy.deepcopy(detector)]
    twin, its_points = pickle.loads(pickle.dumps([detector, points]))
    expected = array(detector(*inputs))
    assert all((array(t(*inputs)) == expected).all() for t in [*twins, twin])
    if kind == "custom":
        its_points.points = ops.convert(LOPSIDED[::-1], "double")
        assert (array(twin(*inputs)) == 7 - expected).all()
        assert (array(detector(*inputs)) == expected).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_bits_per_symbol": 16}, "16 is no square QAM"),
        ({}, "None is no square QAM.*constellation"),
        ({"num_bits_per_symbol": 2, "output": "llr"}, "'llr' is unknown"),
        ({"num_bits_per_symbol": 2, "constellation": custom(LOPSIDED)}, "constellation has 3"),
        ({"constellation": LOPSIDED}, "ndarray: pass Sionna's Constellation"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ddsp.ICIDetector(make_grid(), **options)


def test_a_prior_of_the_wrong_kind_is_refused():
    grid, inputs = without_ici(Constellation("qam", 2, **DOUBLE))
    with pytest.raises(ValueError, match=r"prior has shape \[2, 1, 1, 48\].*num_points=4"):
        ddsp.ICIDetector(grid, 2, output="symbol")(*inputs, prior=np.zeros((2, 1, 1, 48)))


@pytest.mark.parametrize("prior_mean", [5, 50])
def test_with_a_prior_more_iterations_do_not_raise_the_error_rate(prior_mean):
    rng, grid = np.random.default_rng(3), make_grid(14, 64, 6, None, 0, num_tx=2)
    bits = rng.integers(0, 2, (8, 2, 1, 14 * 64 * 4))
    x = array(ddsp.DDPilotMapper(grid)(Mapper("qam", 4)(ops.convert(bits, "single"))))
    h = normal(rng, 8, 1, 2, 2, 1, 14, 64) / 2**0.5
    y = np.einsum("bratsnm,btsnm->branm", h, x) + 0.1**0.5 * normal(rng, 8, 1, 2, 14, 64)
    prior = rng.normal((2 * bits - 1) * prior_mean, np.sqrt(2 * prior_mean))
    once, six_times = (
        ber(ddsp.ICIDetector(grid, 4, num_iter=n)(y, h, 0.0, 0.1, prior=prior), bits)
        for n in (1, 6)
    )
    assert six_times <= 1.01 * once
