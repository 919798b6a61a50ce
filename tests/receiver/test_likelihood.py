"""What soft data say about the channel, against likelihoods that are written out in full.

Without ICI each resource element is a small problem of its own, so the arrays here have the frame's
axes first: y [N, M, A], h [N, M, A, S] and x [N, M, S].
"""

from types import SimpleNamespace

import numpy as np
import pytest
from reference import array, error_db, normal
from scipy.special import logsumexp, softmax
from sionna.phy.mapping import qam

from sionna_ddsp.backend import ops
from sionna_ddsp.core.operator import ChannelOperator
from sionna_ddsp.core.tuning import Tuning
from sionna_ddsp.equalization.iteration import DetectionResult
from sionna_ddsp.equalization.observation import Observation
from sionna_ddsp.equalization.posterior import Posterior
from sionna_ddsp.equalization.propagation import Symbols
from sionna_ddsp.receiver.channel import likelihood
from sionna_ddsp.receiver.frame import NormalizedFrame, make_random_phasors

pytestmark = pytest.mark.one_framework
POINTS = np.asarray(qam(4, precision="double"))


def ours(x):
    return ops.convert(np.moveaxis(x, (0, 1), (-2, -1))[None], "double")


def theirs(x):
    return np.moveaxis(array(x)[0], (-2, -1), (0, 1))


def times(a, x):
    return (a @ x[..., None])[..., 0]


def adjoint(a):
    return a.conj().swapaxes(-1, -2)


def covariance(h, variance, w):
    return (h * variance[..., None, :]) @ adjoint(h) + np.eye(h.shape[-2]) / w[..., None, None]


def log_gaussian(d, c):
    return -np.sum(d.conj() * times(np.linalg.inv(c), d), -1).real - np.linalg.slogdet(c)[1]


def slope(function, h):
    """The derivative by h* of a real function of each resource element, by central differences."""
    found = np.zeros_like(h)
    for index in np.ndindex(h.shape[2:]):
        for direction in 1, 1j:
            step = np.zeros(h.shape[2:], complex)
            step[index] = 1e-6 * direction
            found[(..., *index)] += direction * (function(h + step) - function(h - step)) / 4e-6
    return found


class Case:
    """Embedded pilots on the first symbol, and data with a superimposed pilot on the others."""

    def __init__(self, streams, size=(3, 4), weight=4.0, alike=False):
        rng = np.random.default_rng(0)
        each, ones = ((1, 1) if alike else size), np.ones((*size, 1))
        self.active = ones * np.ones(streams) * (np.arange(size[0]) > 0)[:, None, None]
        self.h = normal(rng, *each, 3, streams) * ones[..., None]
        self.known = normal(rng, *each, streams) * (1 - 0.6 * self.active)
        self.w = weight * rng.uniform(0.5, 2, each) * np.ones(size)
        self.x = rng.choice(POINTS, self.active.shape) * self.active + self.known
        self.y = times(self.h, self.x) + normal(rng, *size, 3) / np.sqrt(self.w)[..., None]
        self.mean, self.variance = 0 * self.known, self.active  # the data's prior

    def log_likelihood(self, h, stream=None):
        """With Gaussian priors; with a `stream`, for each point of the constellation on it."""
        others = np.arange(h.shape[-1]) != stream
        c = covariance(h, self.variance * others, self.w)
        d = self.y - times(h, self.known + self.mean * others)
        if stream is None:
            return log_gaussian(d, c)
        own = (h * self.active[..., None, :])[..., stream]
        return np.array([log_gaussian(d - point * own, c) for point in POINTS])

    def evidence(self, wanted, cell=None):
        """The expansion after a detector's iteration by dense algebra. Each element is a cell."""
        h, v, active, streams = self.h, self.variance, self.active, range(self.h.shape[-1])
        gram = adjoint(h) @ h * self.w[..., None, None]
        shrink = np.linalg.inv(np.eye(len(streams)) + gram * v[..., None, :])
        spread = v[..., None] * shrink
        d = self.y - times(h, self.known + self.mean)
        mean = self.mean + times(spread @ adjoint(h), d) * self.w[..., None]
        z, e, x_hat, variance = np.zeros((4, *mean.shape), complex)
        for s in streams:
            others = covariance(h, v * (np.array(streams) != s), self.w)
            matched = times(np.linalg.inv(others), h[..., s]).conj()
            e[..., s] = np.sum(matched * h[..., s], -1)
            z[..., s] = self.mean[..., s] + np.sum(matched * d, -1) / e[..., s]
            chance = softmax(self.log_likelihood(h, s), 0).transpose(1, 2, 0)
            x_hat[..., s] = chance @ POINTS
            variance[..., s] = chance @ abs(POINTS) ** 2 - abs(x_hat[..., s]) ** 2
        follow = shrink / np.einsum("...ss->...s", shrink)[..., None]
        left = self.y - times(h, self.known + mean)
        found = Posterior(*map(ours, (mean, z, e.real, spread, follow, left)))
        symbols = Symbols(*map(ours, (z, e.real, x_hat, variance.real)), None)
        y, h, w, known, active = map(ours, (self.y, h, self.w[..., None], self.known, active))
        seen = Observation(y, ChannelOperator(h), h[None], w, active)
        masks = wanted * active, ops.ones_like(active[..., :1, :1])
        cell = cell or near(lambda x: x)
        frame = NormalizedFrame(y, known, None, None, active, *masks, None)
        detection = DetectionResult.build(seen, found, symbols)
        return likelihood.expand_data_likelihood(frame, detection, cell, Tuning())


def near(total):
    return SimpleNamespace(sum=lambda x, power=1: total(x), expand=lambda x: x)


whole_frame = near(lambda x: ops.sum(x, (-2, -1), keepdims=True) + 0 * x)


@pytest.mark.parametrize("streams", [1, 2, 3])
def test_the_score_of_gaussian_data_is_the_slope_of_their_likelihood(streams):
    case = Case(streams)
    assert error_db(theirs(case.evidence(0).score), slope(case.log_likelihood, case.h)) < -120


@pytest.mark.parametrize("streams", [1, 2, 3])
def test_the_score_of_a_qam_stream_is_that_with_the_others_under_their_priors(streams):
    case, rng = Case(streams), np.random.default_rng(1)
    case.mean = normal(rng, *case.x.shape) * case.active / 2
    case.variance = rng.uniform(0.1, 1, case.x.shape) * case.active
    score = theirs(case.evidence(1).score)
    for s in range(streams):
        expected = slope(lambda h, s=s: logsumexp(case.log_likelihood(h, s), 0), case.h)
        assert error_db(score[..., s], expected[..., s]) < -90


def test_under_gaussian_data_the_information_is_the_pilots_along_the_channel():
    case = Case(1)
    h, q = case.h[..., 0], np.linalg.inv(covariance(case.h, case.variance, case.w))
    along = np.sum(h.conj() * times(q, h), -1).real / np.sum(abs(h) ** 2, -1)
    found = theirs(case.evidence(0).information)[..., 0, 0]
    assert error_db(found, abs(case.known[..., 0]) ** 2 * along) < -120


def test_decided_data_are_as_good_as_pilots():
    case = Case(2, (40, 100), weight=1e4)
    found = case.evidence(1, whole_frame)
    change = normal(np.random.default_rng(1), *case.h.shape)
    fall = case.w[..., None, None] * times(change, case.x)[..., None] * case.x.conj()[..., None, :]
    # How far they are decided is measured on the frame, to about 2%.
    assert error_db(theirs(found.curvature(ours(change))), fall) < -17
    diagonal = case.w[..., None] * abs(case.x) ** 2
    assert error_db(theirs(found.hessian_diagonal)[..., 0, :], diagonal) < -25


def test_too_much_assumed_noise_does_not_pass_for_decided_data():
    """Far below the noise, a QAM is as good as Gaussian, and only the pilot informs."""
    case = Case(1, (40, 100), weight=1.0)
    case.w = case.w / 10
    qam, gaussian = (theirs(case.evidence(k, whole_frame).information)[1:] for k in (1, 0))
    assert qam.mean() == pytest.approx(gaussian.mean(), rel=0.15)


def test_under_gaussian_data_the_curvature_is_fishers_with_the_covariances_part_doubled():
    case = Case(2, (60, 100), alike=True)
    curvature = case.evidence(0, whole_frame).curvature
    h, w, known = case.h[1, 0], case.w[1, 0], case.known[1, 0]
    q = np.linalg.inv(covariance(h, np.ones(2), w))
    turn = h @ np.array([[1j, 2], [-2, 0]])  # only the pilot can see streams turn into each other
    for change in normal(np.random.default_rng(1), 3, 2), h, turn:
        # The divergence between the two Gaussians, to second order.
        ratio = q @ covariance(h + 1e-4 * change, np.ones(2), w)
        of_covariance = (np.trace(ratio).real - 3 - np.linalg.slogdet(ratio)[1]) / 1e-8
        of_mean = np.vdot(change @ known, q @ change @ known).real
        fall = theirs(curvature(ours(change + 0 * case.h)))[1:].mean((0, 1))
        assert np.vdot(change, fall).real == pytest.approx(of_mean + 2 * of_covariance, rel=0.04)


def test_the_curvature_is_the_dense_matrix_of_its_sample():
    case, rng = Case(2), np.random.default_rng(1)
    h, x, v = case.h, case.x, rng.uniform(0, 1, case.x.shape) * case.active
    curvature, spent = likelihood._build_curvature(*map(ours, (h, case.w[..., None], x, v)))
    c, u = covariance(h, v, case.w), theirs(make_random_phasors(5, 3, 4))
    q = np.linalg.inv(c)
    # The sample is ρ = Q·(H·V^½·u + w^-½·u'), for u and u' of unit magnitude.
    rho = times(q, times(h, v**0.5 * u[..., :2]) + u[..., 2:] / case.w[..., None] ** 0.5)

    def form(change):
        half = (change * v[..., None, :] ** 0.5) @ adjoint(h)
        d = times(change, x) + times(half + adjoint(half), rho)
        return np.sum(d.conj() * times(q, d), -1).real

    change = normal(rng, *h.shape)
    assert error_db(theirs(curvature(ours(change))), slope(form, change)) < -100
    left = np.einsum("...aa->...", q).real / case.w / 3
    assert error_db(theirs(spent)[..., 0], 1 - left) < -100


@pytest.mark.parametrize("weight", [0.05, 5.0])
def test_the_own_pull_is_what_leaving_a_symbol_out_takes_from_the_fit(weight):
    """To first order in the leverage l. Beyond that, it is (1 - l)/(1 + l) of it."""
    case, rng = Case(1, (4, 6), weight), np.random.default_rng(1)
    x, w, y = case.x.ravel(), case.w.ravel(), case.y.reshape(24, 3)
    modes = normal(rng, 24, 3)

    def fit(w):
        error = np.linalg.inv(np.eye(3) + adjoint(modes) * (w * abs(x) ** 2) @ modes)
        error = modes @ error @ adjoint(modes)
        return error @ ((w * x.conj())[:, None] * y), error.diagonal().real

    h_hat, error = fit(w)
    pull = np.array([h_hat[i] - fit(w * (np.arange(24) != i))[0][i] for i in range(24)])
    leverage = error * w * abs(x) ** 2
    expected = pull * ((1 - leverage) / (1 + leverage) * case.active.ravel())[:, None]

    # The evidence is taken at zero. A fit that relies on half of it claims twice the error.
    found = likelihood.expand_pilot_likelihood(*map(ours, (case.y, case.x, case.w[..., None])))
    found = found._replace(information=found.information / 2)
    claimed, moved = ours(2 * error.reshape(4, 6, 1, 1)), ours(h_hat.reshape(4, 6, 3, 1))
    own = likelihood.compute_leave_one_out_correction(
        found, claimed, moved, 1.5 * ours(case.active)
    )
    assert error_db(theirs(own).reshape(24, 3), 1.5 * expected) < -120


def test_symbols_that_fit_no_point_lose_their_weight():
    """A wrong channel gives confident guesses, and they must not pass for evidence."""
    right, wrong = Case(1, (40, 100), weight=300), Case(1, (40, 100), weight=300)
    wrong.h = wrong.h * np.exp(0.35j)
    sound, guessed = (theirs(c.evidence(1, whole_frame).information)[1:] for c in (right, wrong))
    power = abs(right.known[1:]) ** 2 + 1
    assert sound.mean() == pytest.approx(np.mean(right.w[1:, :, None] * power), rel=0.05)
    assert guessed.mean() < 0.02 * sound.mean()
    # Judged one by one, no symbol stands out, and the score has its full weight.
    cut, full = (theirs(wrong.evidence(1, c).score)[1:] for c in (whole_frame, None))
    assert np.ptp(abs(cut / full)) < 0.05 and np.mean(abs(cut / full)) < 0.5
