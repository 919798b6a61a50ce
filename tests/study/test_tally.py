import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sionna_ddsp.study.scenario import Stop
from sionna_ddsp.study.tally import FIELDS, Tally


def batch(errors, bits=8192, **fields):
    errors = np.asarray(errors)
    ones = np.ones(len(errors))
    counts = {"bit_errors": errors, "bits": bits * ones, "block_errors": errors > 0}
    return dict.fromkeys(FIELDS, ones) | counts | fields


def row(errors, **fields):
    tally = Tally(Stop(frames=10**6).model_dump(), coded=False)
    tally.add(0, batch(errors, **fields))
    return tally.row()


@pytest.mark.parametrize("lost", [0, 1, 7, 39, 40])
def test_blocks_get_the_exact_binomial_interval(lost):
    result = row([5] * lost + [0] * (40 - lost))
    exact = stats.binomtest(lost, 40).proportion_ci()
    assert (result["bler_low"], result["bler_high"]) == pytest.approx(tuple(exact))


def test_no_errors_bound_the_frames_and_not_the_bits():
    result = row([0] * 64)
    assert (result["ber_low"], result["ber_high"]) == (0, pytest.approx(1 - 0.025 ** (1 / 64)))


@pytest.mark.parametrize("spread", [0.0, 0.5, 1.5])
def test_the_interval_covers_the_true_rate_under_fading(spread):
    rng, rate = np.random.default_rng(1), 2e-3
    covered, widths = 0, []
    for _ in range(500):
        result = row(rng.poisson(8192 * rate * rng.lognormal(-(spread**2) / 2, spread, 32)))
        covered += result["ber_low"] <= rate <= result["ber_high"]
        widths.append(result["ber_high"] - result["ber_low"])
    assert covered >= stats.binom.ppf(0.01, 500, 0.95)
    deviation = np.sqrt((rate / 8192 + rate**2 * np.expm1(spread**2)) / 32)
    assert np.median(widths) < 1.5 * 2 * 1.96 * deviation


def rare_fades(rng, frames):
    """Every frame errs, but 2% of them hold 80% of the errors. The BER is 1e-3."""
    fade = np.where(rng.random(frames) < 0.02, 40 * rng.exponential(size=frames), 0.2 / 0.98)
    return batch(rng.poisson(16 * fade), bits=16_000)


@pytest.mark.parametrize(
    ("rule", "holds"),
    [({"block_errors": 50}, False), ({"min_frames": 400, "error_frames": 20}, True)],
)
def test_the_advised_rule_covers_the_true_rate_under_rare_fades(rule, holds):
    rng, covered = np.random.default_rng(1), 0
    for _ in range(400):
        tally = Tally(Stop(frames=10**6, **rule).model_dump(), coded=False)
        while not tally.stopped_by:
            tally.add(tally.batches, rare_fades(rng, 50))
        result = tally.row()
        covered += result["ber_low"] <= 1e-3 <= result["ber_high"]
    assert (covered >= stats.binom.ppf(0.01, 400, 0.95)) == holds


@pytest.mark.parametrize(
    ("errors", "spread", "flagged"),
    [([0] * 50, 0, False), ([3] * 50, 50, False), ([1] * 48 + [500] * 2, 2.2, True)],
)
def test_errors_from_few_frames_are_flagged(errors, spread, flagged):
    result = row(errors)
    assert result["error_frames"] == pytest.approx(spread, abs=0.01)
    assert result["few_error_frames"] is flagged


def test_decibels_are_those_of_the_means():
    error = np.random.default_rng(1).normal(0.1, 0.01, 400)
    result = row([1] * 400, channel_error=1e-12 * error, channel_energy=np.full(400, 1e-12))
    limits = stats.t.interval(0.95, 399, error.mean(), stats.sem(error))
    assert result["nmse_db"] == pytest.approx(10 * np.log10(error.mean()))
    assert [result["nmse_db_low"], result["nmse_db_high"]] == pytest.approx(
        10 * np.log10(limits), abs=1e-3
    )


def test_rates_and_calibration():
    two = np.ones(2)
    result = row(
        [0, 100], bits=1000, bits_per_re=1.5 * two, raw_bit_errors=60 * two, raw_bits=2000 * two,
        predicted_errors=20 * two,
    )  # fmt: skip
    expected = {"ber": 0.05, "throughput": 1.425, "goodput": 0.75, "raw_ber": 0.03}
    expected |= {"predicted_ber": 0.01, "llr_calibration": 3}
    assert {name: result[name] for name in expected} == pytest.approx(expected)


@given(st.lists(st.integers(0, 100), min_size=1, max_size=30))
def test_every_interval_holds_its_estimate(errors):
    result = row(errors, bits=100, channel_error=np.array(errors))
    for name in ("ber", "bler", "throughput", "goodput", "nmse_db", "papr_db"):
        assert result[f"{name}_low"] <= result[name] <= result[f"{name}_high"], name


@given(st.permutations([*range(8), 2, 5]))
def test_batches_count_once_and_in_order(arrivals):
    tally = Tally(Stop(frames=100, min_frames=1, bit_errors=20).model_dump(), coded=False)
    for index in arrivals:
        tally.add(index, batch([index, index]))
    assert (tally.frames, tally.row()["bit_errors"], tally.stopped_by) == (10, 20, "bit_errors")
