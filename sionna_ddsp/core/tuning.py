"""The fitted constants of the detector and of the iterative receiver. They are private."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """The constants that were fitted to links. docs/model.md shows where each enters.

    A comment gives the meaning, and then how the value was fitted:

    - *survey*: for the most information with the fewest overconfident links, on the survey's
      tuning seeds. `experiments.survey.ablation` shows what it is worth.
    - *waveforms*: the same, with spread data.
    - *cost*: the least work that loses no information on those links.
    - *test*: just enough for the kind of link that it names, which has a regression test.
    """

    # The detector.
    damping: float = 0.7  # the share of a new prior that an iteration adopts; survey
    min_variance: float = 0.15  # of a symbol's noise, so that a prior can be overruled; survey
    variance_inflation: float = 6.0  # times an OFDM symbol's mean v·e is added to that; survey
    min_precision: float = 0.3  # of a prior; survey
    misfit_half_width: int = 3  # subcarriers to either side over which e is checked; survey
    min_precision_share: float = 0.05  # that a symbol's neighbours leave it; test: deep fades
    min_noise: float = 0.005  # of the ICI's power; test: deep fades without noise
    detector_solver: tuple[int, float] = 20, 5e-4  # CG steps from zero, and tolerance; cost
    warm_steps: int = 4  # CG steps from the last mean, twice that for several streams; cost
    ici_odds: float = 3.0  # log odds that the ICI derived from `h_hat` is right; test: precoders

    # Spread data. A prior's variance grows by shares of the noise, with u the block's mean of v·e.
    block_inflation: float = 10.0  # times √(u / the block's size); waveforms
    stream_inflation: float = 8.0  # times u and the streams' correlation; waveforms
    lock_probability: float = 0.1  # that the iterations confirm a linear error; waveforms
    min_pilot_variance: float = 0.01  # of data that serve as pilots, over their noise; waveforms

    # The channel's prior.
    node_step: float = 0.55  # bins between nodes, so that they span any path between; cost
    doppler_oversampling: float = 2.0  # of the nodes, for embedded pilots; survey
    guard_power: float = 0.01  # of guard and aliased delays, over one in the support; survey
    shift_odds: float = 0.03  # the prior odds of a common Doppler shift; survey
    max_drift: float = 0.06  # cycles that a channel turns from a lone pilot symbol; test: one DMRS
    max_looks: float = 4.0  # the most independent observations of the spectrum in pilots; survey
    tail: tuple[float, float] = 1e-4, 0.02  # of the guess, for embedded and superimposed; survey
    pseudo_count: float = 0.1  # how many observations of a node the guess is worth; survey
    negligible: float = 0.01  # of the noise: weaker ICI terms are omitted; cost

    # The channel's update.
    max_pilot_fits: int = 8  # in each of the two phases of the pilot-only stage; survey
    pilot_fit_tolerance: float = 0.03  # the relative change below which a fit is the last; survey
    pilot_solver: tuple[int, float] = 30, 0.003  # CG steps and tolerance; test: cover codes
    data_solver: tuple[int, float] = 4, 0.2  # the same in an iteration; cost
    trust_radius: float = 3.0  # the power of a stream's step over that of its error; survey
    weak_trust_radius: float = 0.02  # the same over a weak stream's own power; survey
    misfit_exponent: int = 4  # how steeply data that do not fit their model lose weight; survey
    leave_one_out_gain: float = 1.5  # on the first-order correction of the response; survey

    # The noise and the common phase.
    significance: float = 3.0  # standard deviations from which an estimate counts; survey
    max_hint: float = 3.0  # times the default guess of the noise; test: 256-QAM
    min_hint: float = 0.01  # of the power, without embedded pilots; test: 256-QAM
    null_step: float = 0.3  # the least share of the floor that a new Q assumes; test: an amplifier
    phase_search_gap: float = 0.3  # in v·e between OFDM symbols, which starts a search; survey
    phase_search_error: float = 0.03  # the ε below which a superimposed pilot allows one; test
    max_noise_step: float = 10.0  # the largest factor on the noise in one update; survey
    min_freedom: float = 0.4  # the share of a sample that counts when nothing is decided; survey
    noise_decay: float = 0.7  # in an iteration that shows nothing of the noise; test: 256-QAM
    min_error_share: float = 0.6  # of the channel's claimed error that is certain; survey

    # The decoder and the stopping criterion.
    decoder_steps: int = 5  # in each iteration; cost
    tolerance: float = 0.002  # of their noise: symbols that change less have converged; cost
    max_symbol_change: float = 0.03  # that counts in this, as a few symbols oscillate; cost
    coarse_error: float = 0.25  # over the noise, from which a decoded frame continues; test

    # The calibration of the output.
    error_inflation: float = 2.5  # of the variances if the error is all of the noise; survey
    unconfirmed_error: tuple[float, float] = (
        0.3,
        50.0,
    )  # of the pilots' error, until this σ²; survey
    decided_share: float = 0.2  # the mean v·e below which a missing moment counts less; survey
    error_floor: float = 2.0  # the BER of the most confident bits, over that of all; survey
    min_channel_snr: float = 3.0  # below which an estimate is not trusted; test: noise alone
