"""The order of the receiver's steps."""

import functools

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.basis import SymbolBasis
from sionna_ddsp.core.batching import any_active, iterate_frames, select_frames, update_frames
from sionna_ddsp.core.constellation import Alphabet
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.equalization.denoiser import SymbolDenoiser
from sionna_ddsp.equalization.iteration import DetectionResult, DetectorIteration
from sionna_ddsp.equalization.observation import Observation
from sionna_ddsp.equalization.posterior import Posterior, compute_gram_band
from sionna_ddsp.equalization.propagation import Symbols, get_desired_data_mask, to_stream
from sionna_ddsp.receiver.calibration import Calibration, LLRCalibrator, clip_llrs
from sionna_ddsp.receiver.channel.initialization import PilotEstimator
from sionna_ddsp.receiver.channel.update import ChannelEstimator, ChannelState, compute_leverage
from sionna_ddsp.receiver.decoder_feedback import DataState, NoFeedback
from sionna_ddsp.receiver.frame import NormalizedFrame
from sionna_ddsp.receiver.noise.estimator import NoiseEstimator
from sionna_ddsp.receiver.noise.residual import compute_data_residual
from sionna_ddsp.receiver.report import ChannelOutput, build_channel_output
from sionna_ddsp.receiver.state import State
from sionna_ddsp.receiver.stopping import StoppingCriterion

# The frame, a detection, and the state on which that was made.
type StepInputs = tuple[NormalizedFrame, DetectionResult, State]


class ReceiverIteration:
    """`initialize`, any number of `step`s, and `finalize`, over one `State`."""

    def __init__(
        self, grid: DDGrid, bits_per_symbol: int, denoiser: SymbolDenoiser, feedback: NoFeedback
    ) -> None:
        self._layout, tuning = grid.layout, denoiser.tuning
        self._basis = SymbolBasis(grid, 0.5 / grid.symbol_period)
        self._denoiser, self._feedback, self._tuning = denoiser, feedback, tuning
        self._noise = NoiseEstimator(grid, bits_per_symbol, tuning)
        self._channel = ChannelEstimator(self._basis, self._noise, tuning)
        self._pilots = PilotEstimator(self._basis, self._noise, self._channel, tuning)
        self._stopping = StoppingCriterion(grid.layout, tuning)
        self._calibrator = LLRCalibrator(grid, self._noise.cells, tuning)
        # Despreading amplifies the solver's error in deep fades, so spread data take all steps.
        tolerance = 0.0 if grid.layout.spreading else tuning.detector_solver[1]
        self._warm_limits = tuning.warm_steps * min(self._layout.num_streams, 2), tolerance
        # Spread data keep the uncertainty of a linear equalizer, unless a code has checked them.
        self._limits_precision = type(feedback) is NoFeedback and grid.layout.spreading is not None

    def initialize(
        self, alphabet: Alphabet, y: Tensor, no: Tensor | None, sent: tuple[Tensor, Tensor]
    ) -> tuple[NormalizedFrame, State]:
        """The frame, and its noise and channel from the pilots alone."""
        frame, noise = self._noise.initialize(y, no, *sent)
        noise, channel = self._pilots.estimate(frame, noise)
        data = self._feedback.initialize(alphabet, channel.response[:, 0])
        state = State(noise, channel, data, self._stopping.initialize_mask(data))
        if self._noise.has_clean_pilots or frame.y.shape[1] == 1:
            return frame, state
        # Before anything is decided, the antennas show the noise beside Gaussian symbols.
        detector = self._build_detector(alphabet, frame, state)
        posterior = detector.equalize(data.symbols.symbol_prior, self._warm_limits).posterior
        detection = DetectionResult.build(detector.observation, posterior, data.symbols)
        return frame, self._update_noise((frame, detection, state), state, 0 * frame.data_mask)

    def step(
        self, alphabet: Alphabet, needs_channel: bool, frame: NormalizedFrame, state: State
    ) -> State:
        """One iteration. A decoded frame updates its channel only if the caller `needs_channel`."""
        stopping, decoded = self._stopping, None
        detection, data = self._detect_symbols(alphabet, frame, state)
        if data.decoder:
            decoded = stopping.check_decoded(frame, state, data)
            if needs_channel and not self._noise.has_clean_pilots:
                is_coarse = stopping.check_coarse_channel(frame, state)
                decoded = decoded * (1 - is_coarse * (1 - state.data.decoder.valid))
        mask = stopping.compute_active_mask(state.data, data, decoded, state.channel.data_aided)
        state = state._replace(data=data, active_mask=mask)
        inputs = frame, detection, state
        if decoded is None:
            return self._update_estimates(alphabet, inputs, state)
        if needs_channel:
            state, update = self._update_channel(inputs, state), self._update_noise_and_phase
        else:
            update = self._update_estimates
        mask = stopping.merge_receivers(1 - decoded)
        return update_frames(mask, functools.partial(update, alphabet), inputs, state)

    def refine(self, alphabet: Alphabet, frame: NormalizedFrame, state: State) -> State:
        """A whole iteration on all frames, decoded or not."""
        detection, data = self._detect_symbols(alphabet, frame, state)
        state = state._replace(data=data)
        return self._update_estimates(alphabet, (frame, detection, state), state)

    def finalize(
        self, alphabet: Alphabet, frame: NormalizedFrame, state: State
    ) -> tuple[Tensor, Calibration]:
        """The calibrated LLRs on Sionna's axes."""
        data = state.data
        if self._limits_precision:
            data = self._limit_precision(self._build_detector(alphabet, frame, state), data)
        missed_paths = self._pilots.estimate_missed_paths(frame, state.noise, state.channel)
        calibration = self._calibrator(
            frame, state._replace(data=data), alphabet.shape, missed_paths
        )
        symbols = self._denoiser.lower_precision(data.symbols, calibration.precision)
        llr = to_stream(self._layout, data._replace(symbols=symbols).compute_llrs(alphabet))
        return clip_llrs(llr, calibration.error_floor), calibration

    def build_output(
        self, frame: NormalizedFrame, state: State, calibration: Calibration, with_report: bool
    ) -> ChannelOutput:
        """The channel on Sionna's axes, and the report."""
        powers = self._noise.compute_powers(frame, state.noise)
        moments = self._channel.compute_moments(state.channel) if with_report else None
        inputs = frame, powers, state.channel.response, moments, calibration
        return build_channel_output(self._layout, *inputs)

    def detect_on_channel(
        self, alphabet: Alphabet, observation: Observation, basis: SymbolBasis, max_iterations: int
    ) -> Tensor:
        """The LLRs for a given channel and noise, neither of which is estimated."""
        like, stopping = observation.terms[0][:, 0], self._stopping
        band, mask = (
            compute_gram_band(basis, observation),
            get_desired_data_mask(self._layout, like),
        )
        bind = functools.partial(DetectorIteration, self._denoiser, alphabet)

        def step(inputs: tuple, state: tuple[DataState, Tensor]) -> tuple[DataState, Tensor]:
            old = state[0]
            new = self._run_detector(bind(*inputs), old, self._tuning.detector_solver)[1]
            decoded = new.decoder.valid * old.decoder.valid if new.decoder else None
            return new, stopping.compute_active_mask(old, new, decoded)

        inputs, data = (observation, band, mask), self._feedback.initialize(alphabet, like)
        state = data, stopping.initialize_mask(data)
        data, _ = iterate_frames(max_iterations, step, inputs, state, lambda s: s[1])
        data = self._limit_precision(bind(*inputs), data) if self._limits_precision else data
        return to_stream(self._layout, data.compute_llrs(alphabet))

    def _build_detector(
        self, alphabet: Alphabet, frame: NormalizedFrame, state: State
    ) -> DetectorIteration:
        observation = self._channel.build_observation(frame, state.noise, state.channel)
        inputs = compute_gram_band(self._basis, observation), frame.desired_data_mask, frame.known
        return DetectorIteration(self._denoiser, alphabet, observation, *inputs)

    def _run_detector(
        self, detector: DetectorIteration, data: DataState, solver_limits: tuple[int, float]
    ) -> tuple[Posterior, DataState]:
        """An iteration of `ICIDetector` with the decoder in it."""
        symbol_prior, steps = data.symbols.symbol_prior, self._tuning.decoder_steps
        output = detector.equalize(symbol_prior, solver_limits)
        bit_prior, decoder = self._feedback.decode(
            detector.alphabet, output.despread.z, output.precision, data, steps
        )
        symbols = detector.denoise(symbol_prior, output, bit_prior or None)
        return output.posterior, DataState(symbols, bit_prior, decoder)

    def _detect_symbols(
        self, alphabet: Alphabet, frame: NormalizedFrame, state: State
    ) -> tuple[DetectionResult, DataState]:
        detector = self._build_detector(alphabet, frame, state)
        posterior, data = self._run_detector(detector, state.data, self._warm_limits)
        symbols = self._denoiser.map_to_elements(posterior, data.symbols)
        return DetectionResult.build(detector.observation, posterior, symbols), data

    def _update_estimates(self, alphabet: Alphabet, inputs: StepInputs, state: State) -> State:
        return self._update_noise_and_phase(alphabet, inputs, self._update_channel(inputs, state))

    def _update_channel(self, inputs: StepInputs, state: State) -> State:
        frame, detection, _ = inputs
        channel = self._channel.update(frame, state.noise, state.channel, detection)
        return state._replace(channel=channel)

    def _update_noise(self, inputs: StepInputs, state: State, decided_mask: Tensor) -> State:
        frame, detection, old = inputs
        leverage = compute_leverage(frame, old.channel, detection.weight, True)
        noise = self._noise.update(
            old.noise, compute_data_residual(detection, decided_mask, leverage)
        )
        channel = self._channel.rescale_antennas(state.channel, noise.gain / old.noise.gain)
        return state._replace(noise=noise, channel=channel)

    def _update_noise_and_phase(
        self, alphabet: Alphabet, inputs: StepInputs, state: State
    ) -> State:
        (frame, _, old), tracker = inputs, self._channel.phase_tracker
        state = self._update_noise(inputs, state, frame.desired_data_mask)
        mask = tracker.check_search_allowed(old.channel.phase, old.channel.fit.error.variance)
        if old.data.decoder:
            mask = mask * (1 - old.data.decoder.valid[:, 0, 0, 0])
        if not any_active(mask):
            return state
        mask = mask * tracker.detect_phase_error(
            old.data.symbols, frame.desired_data_mask, alphabet
        )
        search = functools.partial(self._search_phase, alphabet)
        return update_frames(self._stopping.merge_receivers(mask), search, inputs, state)

    def _search_phase(self, alphabet: Alphabet, inputs: StepInputs, state: State) -> State:
        """`state`; but where a better phase is found, the old state with that and no priors."""
        frame, detection, (noise, channel, data, active_mask) = inputs
        pilots = self._pilots.correlate_pilots(frame, noise, channel, detection.posterior.residual)
        phase = self._channel.phase_tracker.search(
            channel.phase, data.symbols, frame.desired_data_mask, alphabet, pilots
        )
        rotated: ChannelState = channel._replace(phase=phase)
        rotated = rotated.multiply_response(phase.phasor * ops.conj(channel.phase.phasor))
        # The next iteration starts without priors. The symbols stay, in case there is none.
        reset = self._feedback.initialize(alphabet, data.symbols.z)
        symbols = data.symbols._replace(symbol_prior=reset.symbols.symbol_prior)
        restarted = State(
            noise, rotated, reset._replace(symbols=symbols), ops.ones_like(active_mask)
        )
        unchanged = state.channel.phase._replace(search_count=phase.search_count)
        state = state._replace(channel=state.channel._replace(phase=unchanged))
        mask = self._stopping.merge_receivers(phase.jump_count - channel.phase.jump_count)
        return select_frames(mask, restarted, state)

    def _limit_precision(self, detector: DetectorIteration, data: DataState) -> DataState:
        prior = Symbols.initialize(data.symbols.z).symbol_prior
        linear = detector.denoise(prior, detector.equalize(prior, self._tuning.detector_solver))
        return data._replace(symbols=self._denoiser.limit_precision(data.symbols, linear))
