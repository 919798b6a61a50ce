"""`IterativeReceiver`: its arguments, checks and outputs."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sionna.phy.fec.ldpc import LDPC5GDecoder
from sionna.phy.mapping import Constellation

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.coding.decoder import LayeredLDPCDecoder
from sionna_ddsp.core.batching import any_active, iterate_frames, select_frames
from sionna_ddsp.core.constellation import Alphabet
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.core.paths import Paths
from sionna_ddsp.equalization.demodulator import Demodulator
from sionna_ddsp.equalization.observation import with_batch
from sionna_ddsp.equalization.posterior import limit_weight
from sionna_ddsp.layer import check_count, check_pilots, serializable
from sionna_ddsp.receiver.calibration import Cause
from sionna_ddsp.receiver.decoder_feedback import DecoderFeedback, NoFeedback
from sionna_ddsp.receiver.frame import NormalizedFrame
from sionna_ddsp.receiver.iteration import ReceiverIteration
from sionna_ddsp.receiver.state import State


class Round(NamedTuple):
    """What the receiver would give if it stopped after this iteration.

    Attributes:
        number: From 1.
        llr, h_hat, err_var: As the layer returns them.
        no: The power of noise and interference, [batch, num_rx, num_rx_ant].
    """

    number: int
    llr: Tensor
    h_hat: Tensor
    err_var: Tensor
    no: Tensor


@serializable
class IterativeReceiver(Demodulator):
    """Alternates between channel estimation and detection, with the soft data as extra pilots.

    It stands in for a channel estimator and a detector together, and needs nothing but the grid.
    From each frame it estimates each antenna's noise, any interference, the delay profile, the
    Doppler spectrum, the channel's covariance across the antennas and each transmitter's common
    phase. An iteration is one of `ICIDetector`, followed by a Newton step on the channel. It works
    from a superimposed pilot, from embedded pilots, or from both, and with any waveform.

    Where it cannot follow a channel, it gives a large `err_var` and small LLRs, and an eager call
    warns once of the cause.

    Args:
        grid: The frame and its pilots. Paths may lie from half a prefix early to its `max_delay`.
            Its `max_doppler`, if any, is a hint.
        num_bits_per_symbol: That of Sionna's QAM: 2, 4, 6, 8 or 10. Not needed with a
            `constellation`.
        decoder: A `LayeredLDPCDecoder` or Sionna's `LDPC5GDecoder`, for feedback from the code in
            each iteration. Each stream must carry its codewords one after another, straight from
            the encoder; bits beyond the last one are left alone. The output is still LLRs to
            decode. A layer with a decoder cannot be saved.
        return_channel: Also return the channel estimate.
        num_iter: The maximum number of iterations. A frame stops once its symbols have converged,
            or all its codewords are valid. The channel that is returned has learnt from the decoded
            bits, in one more iteration if it was coarse. A report takes two more with those bits.
        constellation: Any Sionna `Constellation`, as for `ICIDetector`.
        return_report: Also return a `Report` of what each frame showed.
        precision: ``"single"`` or ``"double"``; by default Sionna's `config.precision`.
    """

    options = ("num_bits_per_symbol", "return_channel", "num_iter", "return_report")
    _needs_doppler = False
    plain_keywords = (*Demodulator.plain_keywords, "callback")

    def __init__(
        self,
        grid: DDGrid,
        num_bits_per_symbol: int | None = None,
        decoder: LayeredLDPCDecoder | LDPC5GDecoder | None = None,
        return_channel: bool = False,
        *,
        num_iter: int = 48,
        constellation: Constellation | None = None,
        return_report: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(grid, num_bits_per_symbol, constellation, **kwargs)
        check_pilots(self)
        self.return_channel, self.return_report = return_channel, bool(return_report)
        self.num_iter = check_count("num_iter", num_iter)
        self._warned_causes: tuple = ()
        self._has_decoder, feedback = decoder is not None, NoFeedback()
        if decoder is not None:
            feedback = DecoderFeedback(
                decoder, grid.layout, self.num_bits_per_symbol, self.precision
            )
        self._iteration = ReceiverIteration(
            grid, self.num_bits_per_symbol, self._denoiser, feedback
        )

    def call(
        self, y: Tensor, no: Tensor | None = None, *, callback: Callable[[Round], Any] | None = None
    ) -> Any:
        """Receive a frame.

        Args:
            y: [batch, num_rx, num_rx_ant, num_ofdm_symbols, fft_size].
            no: A first guess of the noise power, if there is one: a scalar, or a tensor with up
                to the first three axes of `y`.
            callback: Is called with a `Round` after each iteration. The call must then be eager,
                and takes the slower tensor path.

        Returns:
            llr: log P(1)/P(0), [batch, num_tx, num_streams_per_tx,
                num_data_symbols · num_bits_per_symbol].
            h_hat, err_var: With `return_channel`, as `estimate` gives them.
            report: With `return_report`.
        """
        llr, outputs = self._check_and_receive(
            y, no, self.return_channel or self.return_report, callback
        )
        if not (self.return_channel or self.return_report):
            return llr
        return (
            llr,
            *outputs[: 2 * bool(self.return_channel)],
            *(outputs.report,) * self.return_report,
        )

    @ops.opaque
    def estimate(self, y: Tensor, no: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The channel alone. Pass this method where Sionna wants a channel estimator.

        Returns:
            h_hat: [batch, num_rx, num_rx_ant, num_tx, num_streams_per_tx, num_ofdm_symbols,
                num_effective_subcarriers].
            err_var: Its error variance, in the same shape.
        """
        return self._check_and_receive(self._convert(y), self._convert(no), True)[1][:2]

    @ops.opaque
    def detect(self, y: Tensor, h_hat: Tensor | Paths, err_var: Tensor, no: Tensor) -> Tensor:
        """The same iterations on a given channel, with the call of `ICIDetector`.

        With the true channel and a decoder, this bounds what the layer can reach on its own.
        Nothing is estimated here, so `no` must be right, and the grid needs its `max_doppler`.
        """
        self.grid.need_doppler("IterativeReceiver.detect")
        y, h_hat, err_var, no = map(self._convert, (y, h_hat, err_var, no))
        self._check_frame(y, no, self.grid.layout.num_rx)
        self._check_channel(y, h_hat, err_var)
        return self._detect(y, h_hat, with_batch(err_var), no, self._points(y))

    def _check_and_receive(
        self, y: Tensor, no: Tensor | None, needs_channel: bool, callback: Callable | None = None
    ) -> tuple[Tensor, Any]:
        """The LLRs, and with `needs_channel` the `ChannelOutput`."""
        self._check_frame(y, ops.const(0.0, y) if no is None else no, self.grid.layout.num_rx)
        run = self._receive_with_channel if needs_channel else self._receive
        if callback is not None:
            run = functools.partial(self._receive_with_callback, callback)
        llr, cause, *outputs = run(y, no, self._points(y))
        if ops.is_eager(cause):
            self._warn(ops.to_numpy(cause))
        return llr, outputs[0] if outputs else None

    def _warn(self, causes: np.ndarray) -> None:
        """Once for each cause that most frames of a call have. Mere noise is no such cause."""
        messages = {
            Cause.MISSED_PATH: "the pilots show a path outside the delays that it searches, up to "
            f"max_delay={self.grid.max_delay:.3g} s. Raise max_delay, or correct the timing",
            Cause.DATA_MISFIT: "the data do not fit the channel that the pilots show. It "
            "changes faster than they can follow, or the constellation is another. Use more "
            "pilots along time, or a stronger DDPilot",
        }
        for cause, message in messages.items():
            if cause not in self._warned_causes and np.sum(causes == cause) > causes.size / 2:
                self._warned_causes = (*self._warned_causes, cause)
                warnings.warn(
                    f"IterativeReceiver does not trust these frames: {message}.", stacklevel=4
                )

    def _iterate(
        self, y: Tensor, no: Tensor | None, points: Tensor | None, needs_channel: bool
    ) -> tuple:
        alphabet = self._alphabet(points)
        frame, state = self._iteration.initialize(alphabet, *self._standardize(y, no, alphabet))
        step = functools.partial(self._iteration.step, alphabet, needs_channel)
        return (
            alphabet,
            frame,
            iterate_frames(self.num_iter, step, frame, state, lambda state: state.active_mask),
        )

    @ops.framewise
    def _receive(self, y: Tensor, no: Tensor | None, points: Tensor | None) -> tuple:
        llr, calibration = self._iteration.finalize(*self._iterate(y, no, points, False))
        return llr, calibration.cause

    @ops.framewise
    def _receive_with_channel(self, y: Tensor, no: Tensor | None, points: Tensor | None) -> tuple:
        alphabet, frame, state = self._iterate(y, no, points, True)
        return self._build_outputs(alphabet, frame, state, self.return_report)

    def _build_outputs(
        self, alphabet: Alphabet, frame: NormalizedFrame, state: State, report: bool
    ) -> tuple:
        iteration = self._iteration
        llr, calibration = iteration.finalize(alphabet, frame, state)
        cause = calibration.cause
        if self._has_decoder and self.return_report:
            # Valid codewords end the iterations before they have served to measure the noise.
            state = ops.loop(2, lambda _, state: iteration.refine(alphabet, frame, state), state)
            calibration = iteration.finalize(alphabet, frame, state)[1]
        return llr, cause, iteration.build_output(frame, state, calibration, report)

    def _receive_with_callback(
        self, callback: Callable, y: Tensor, no: Tensor | None, points: Tensor | None
    ) -> tuple:
        """`_receive_with_channel` on the whole batch at once, finished after every iteration."""
        if not ops.is_eager(y):
            raise ValueError(
                "A callback needs each iteration's values, and a compiled function has none. "
                "Call the layer eagerly, or leave the callback out."
            )
        alphabet = self._alphabet(points)
        frame, state = self._iteration.initialize(alphabet, *self._standardize(y, no, alphabet))
        for number in range(1, self.num_iter + 1):
            state = select_frames(
                state.active_mask, self._iteration.step(alphabet, True, frame, state), state
            )
            llr, _, (h_hat, err_var, report) = result = self._build_outputs(
                alphabet, frame, state, True
            )
            callback(
                Round(number, llr, h_hat, err_var, report.noise_power + report.interference_power)
            )
            if not any_active(state.active_mask):
                break
        return result

    @ops.framewise
    def _detect(
        self, y: Tensor, h_hat: Tensor | Paths, err_var: Tensor, no: Tensor, points: Tensor | None
    ) -> Tensor:
        alphabet = self._alphabet(points)
        y, no, sent = self._standardize(y, no, alphabet)
        observation = self._observe(y, h_hat, err_var, no, sent=sent)
        observation = limit_weight(observation, self.grid.layout, self._tuning.min_noise)
        return self._iteration.detect_on_channel(alphabet, observation, self._basis, self.num_iter)

    def get_config(self) -> dict[str, Any]:
        if self._has_decoder:
            raise NotImplementedError(
                "An IterativeReceiver with a decoder cannot be saved: its configuration has no "
                "place for the code. Save it without one, or build it anew after loading."
            )
        return super().get_config()
