"""ICI cancellation to LLRs."""

from typing import Any

import keras
from sionna.phy.mapping import Constellation, qam

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core import blocks
from sionna_ddsp.core.constellation import Alphabet, SoftPoints
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.core.paths import Paths
from sionna_ddsp.core.power import detector_floor
from sionna_ddsp.equalization.demodulator import Demodulator
from sionna_ddsp.equalization.iteration import DetectorIteration
from sionna_ddsp.equalization.observation import Observation, with_batch
from sionna_ddsp.equalization.posterior import compute_gram_band, limit_weight
from sionna_ddsp.equalization.propagation import (
    Symbols,
    compute_extrinsic_llrs,
    from_frames,
    get_desired_data_mask,
    select_narrower,
    to_frames,
    to_stream,
)
from sionna_ddsp.layer import check_count, check_shape, serializable

_MAX_PRIOR = 100.0  # priors end here, so that they can be taken out again without rounding


@serializable
class ICIDetector(Demodulator):
    r"""Cancels ICI and the other streams by expectation propagation, in place of `LinearDetector`.

    Each iteration solves, by conjugate gradients,

    $$(H^H H / N_0 + V^{-1})(\hat x - m) = H^H (y - H m) / N_0$$

    and then sets each symbol's Gaussian prior $(m, V)$ from what the constellation says of it. It
    works behind any estimator, with or without a superimposed pilot, and as the `mimo_detector`
    of Sionna's `PUSCHReceiver`. With DFT-s-OFDM or OTFS, the constellation lies behind the
    waveform's transform, and all that is spread together shares one $V$.

    The ICI follows from the course of `h_hat` over time. Where a frame is explained better without
    it, as behind `OFDMChannel` or a precoder that jumps, the frame is detected without it.

    Args:
        grid: The frame and its pilot.
        num_bits_per_symbol: That of Sionna's QAM: 2, 4, 6, 8 or 10. Not needed with a
            `constellation`.
        num_iter: The number of iterations. One is linear MMSE, or with a prior, MMSE with soft
            interference cancellation.
        hard_out: Return bits or the indices of points, in place of LLRs or logits.
        output: ``"bit"`` or ``"symbol"``.
        constellation: Any Sionna `Constellation`. Each call reads its points anew, and gradients
            reach them.
        precision: ``"single"`` or ``"double"``; by default Sionna's `config.precision`.
    """

    options = ("num_bits_per_symbol", "num_iter", "hard_out")

    def __init__(
        self,
        grid: DDGrid,
        num_bits_per_symbol: int | None = None,
        *,
        num_iter: int = 6,
        hard_out: bool = False,
        output: str = "bit",
        constellation: Constellation | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(grid, num_bits_per_symbol, constellation, **kwargs)
        if output not in ("bit", "symbol"):
            raise ValueError(f"output={output!r} is unknown: use 'bit' or 'symbol'.")
        self.num_iter, self.hard_out = check_count("num_iter", num_iter), bool(hard_out)
        self._output = output  # `output` is a property of every Keras layer

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if len(args) == 5:  # the order of MMSEPICDetector
            return super().__call__(*args[:2], *args[3:], prior=args[2], **kwargs)
        return super().__call__(*args, **kwargs)

    def call(
        self,
        y: Tensor,
        h_hat: Tensor | Paths,
        err_var: Tensor,
        no: Tensor,
        *,
        prior: Tensor | None = None,
    ) -> Tensor:
        """Detect a frame. The order of `MMSEPICDetector` works too: y, h_hat, prior, err_var, no.

        Args:
            y: [batch, num_rx, num_rx_ant, num_ofdm_symbols, fft_size].
            h_hat: Any Sionna estimate, or `Paths`, as the equalizers take them.
            err_var: The estimate's error variance: a scalar, or it broadcasts to `h_hat`.
            no: Noise power: a scalar, or a tensor with up to the first three axes of `y`.
            prior: LLRs or logits, in the shape of the soft output. The output is then extrinsic:
                it leaves out each bit's or symbol's own prior, and so do the hard decisions.

        Returns:
            For ``"bit"``, LLRs log P(1)/P(0) or bits: [batch, num_tx, num_streams_per_tx,
            num_data_symbols · num_bits_per_symbol]. For ``"symbol"``, logits [batch, num_tx,
            num_streams_per_tx, num_data_symbols, num_points], or int32 indices without that last
            axis.
        """
        self._check_frame(y, no, self.grid.layout.num_rx)
        self._check_channel(y, h_hat, err_var)
        if prior is not None:
            self._check_prior(y, prior)
        soft = self._detect(y, h_hat, with_batch(err_var), no, prior, self._points(y))
        if not self.hard_out:
            return soft
        if self._output == "bit":
            return ops.const(soft > 0, soft)
        return keras.ops.cast(ops.argmax(soft), "int32")

    def _check_prior(self, y: Tensor, prior: Tensor) -> None:
        layout, bits = self.grid.layout, self.num_bits_per_symbol
        axes = {"batch": y.shape[0], "num_tx": layout.tx_shape[0]}
        axes["num_streams_per_tx"] = layout.tx_shape[1]
        if self._output == "bit":
            axes["num_data_symbols·num_bits_per_symbol"] = layout.num_data * bits
        else:
            axes |= {"num_data_symbols": layout.num_data, "num_points": 2**bits}
        check_shape("prior", prior, axes, False)

    @ops.framewise
    def _detect(
        self,
        y: Tensor,
        h_hat: Tensor | Paths,
        err_var: Tensor,
        no: Tensor,
        prior: Tensor | None,
        points: Tensor | None,
    ) -> Tensor:
        layout, bits, alphabet = self.grid.layout, self.num_bits_per_symbol, self._alphabet(points)
        if self._output == "bit":
            if prior is not None:
                prior = ops.minimum(ops.maximum(prior, -_MAX_PRIOR), _MAX_PRIOR)
                prior = ops.reshape(prior, [-1, *layout.tx_shape, layout.num_data, bits])
                frames = to_frames(layout, prior)
                prior = [frames[i : i + 2] for i in range(0, bits, 2)]
            z, e = self._detect_symbols(y, h_hat, err_var, no, alphabet, prior)
            return to_stream(layout, compute_extrinsic_llrs(alphabet, z, e, prior))

        all_points = (
            SoftPoints(ops.const(qam(bits, precision="double"), y)) if self._qam else alphabet
        )
        assert isinstance(all_points, SoftPoints)
        if prior is not None:  # it may tie the real part of a QAM to the imaginary one
            prior = ops.minimum(ops.maximum(prior, -1e30), 1e30)
            prior = ops.maximum(prior - ops.max(prior, -1, keepdims=True), -_MAX_PRIOR)
            alphabet, prior = all_points, to_frames(layout, prior)
        z, e = self._detect_symbols(y, h_hat, err_var, no, alphabet, prior)
        return from_frames(layout, all_points.logits(all_points.scores(z, e)))

    def _detect_symbols(
        self,
        y: Tensor,
        h_hat: Tensor | Paths,
        err_var: Tensor,
        no: Tensor,
        alphabet: Alphabet,
        prior: Any,
    ) -> tuple[Tensor, Tensor]:
        """The symbols z and their precision, with or without ICI, whichever explains a frame."""
        y, no, sent = self._standardize(y, no, alphabet)

        def detect(with_ici: bool) -> tuple[Tensor, Tensor, Tensor]:
            observation = self._observe(y, h_hat, err_var, no, with_ici, detector_floor(y), sent)
            return self._iterate(observation, alphabet, prior)

        if isinstance(h_hat, Paths) or self._basis.num_terms == 1:
            return detect(isinstance(h_hat, Paths))[:2]
        (z, e, fit), plain = detect(True), detect(False)
        prefers_ici = fit + self._tuning.ici_odds > plain[2]
        return ops.where(prefers_ici, z, plain[0]), ops.where(prefers_ici, e, plain[1])

    def _iterate(
        self, observation: Observation, alphabet: Alphabet, prior: Any
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The symbols z, their precision, and each frame's log-likelihood of them."""
        layout, denoiser = self.grid.layout, self._denoiser
        min_noise = self._tuning.min_noise * self._weaker_share(observation.terms)
        observation = limit_weight(observation, layout, min_noise)
        band = compute_gram_band(self._basis, observation)
        desired_mask = get_desired_data_mask(layout, band[0][:, 0])
        detector = DetectorIteration(denoiser, alphabet, observation, band, desired_mask)
        # Without ICI, the blocks alone are exact.
        solver_limits = (
            (1, 0.0) if observation.channel.response is None else self._tuning.detector_solver
        )

        start = Symbols.initialize(band[0][:, 0])
        if prior is not None:
            gain = blocks.diagonal(band[0])
            a_priori = denoiser.initialize_prior(alphabet, prior, gain, desired_mask)
            start = start._replace(symbol_prior=a_priori)

        def step(_: int, symbols: Symbols) -> Symbols:
            output = detector.equalize(symbols.symbol_prior, solver_limits)
            symbols = detector.denoise(symbols.symbol_prior, output, prior)
            if prior is None:
                return symbols
            return symbols._replace(symbol_prior=select_narrower(symbols.symbol_prior, a_priori))

        if layout.spreading is None:
            last = reported = ops.loop(self.num_iter, step, start)
        else:
            first = step(0, start)
            last = ops.loop(self.num_iter - 1, step, first)
            reported = denoiser.limit_precision(last, first)
        fit = ops.sum(desired_mask * alphabet.log_density(*last[:2]), (1, 2, 3), keepdims=True)
        return reported.z, reported.precision, fit

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"output": self._output}
