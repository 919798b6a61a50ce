"""The OFDM channel with interference between subcarriers and between symbols."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from sionna.phy.channel import AWGN, ChannelModel

from sionna_ddsp.backend import compat, ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.channel import arrivals
from sionna_ddsp.channel.arrivals import Extent
from sionna_ddsp.channel.checks import Checks, top_doppler, untouched
from sionna_ddsp.channel.inputs import check_frames
from sionna_ddsp.channel.offsets import Offsets, Turn
from sionna_ddsp.channel.path_list import PathListChannel
from sionna_ddsp.channel.sampling import Sampling
from sionna_ddsp.channel.specular import Course, knows_its_paths, sample_times
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.core.operator import ChannelOperator, add_up, phasor
from sionna_ddsp.core.power import inverse_amplitude
from sionna_ddsp.layer import Layer, check_noise, serializable


@serializable
class ICIChannel(Layer):
    r"""Applies a channel in the frequency domain, ICI included, in place of `OFDMChannel`.

    $$Y = F_M \sum_k \varphi_k \odot F_M^H (G_k \odot X) + W$$

    The model is sampled two or four times a symbol, and $G_k$ are the coefficients of its response
    on polynomials $\varphi_k$ within each symbol. A path beyond the cyclic prefix brings in the end
    of the symbol before, and silence before the first. The package's own models are followed at
    any Doppler shift; any other gets a warning if it is too fast for those samples. The layer
    cannot be saved, because Sionna's channel models cannot.

    Args:
        channel_model: Any Sionna `ChannelModel`.
        grid: The frame. Its `l_min` sets the instants of the samples, as in Sionna's time domain.
        normalize_channel: Scale each link of each frame to unit mean power, ICI included.
        return_channel: Also return the frequency response.
        isi: Simulate the interference between symbols. Without it, the prefix covers any delay,
            as in `OFDMChannel`.
        frequency_offset: Added to the Doppler shift of every path [Hz]: one value, or one for each
            transmitter. It is exact up to half the sampling rate, whatever the grid's window.
        timing_offset: Added to the delay of every path [s], likewise, up to a symbol either way.
            A negative one brings in the start of the next symbol.
        precision: ``"single"`` or ``"double"``; by default Sionna's `config.precision`.
    """

    options = (
        "channel_model",
        "normalize_channel",
        "return_channel",
        "isi",
        "frequency_offset",
        "timing_offset",
    )

    def __init__(
        self,
        channel_model: ChannelModel,
        grid: DDGrid,
        normalize_channel: bool = False,
        return_channel: bool = False,
        *,
        isi: bool = True,
        frequency_offset: float | Sequence[float] = 0.0,
        timing_offset: float | Sequence[float] = 0.0,
        **kwargs: Any,
    ) -> None:
        # Sionna's tutorials pass this to OFDMChannel, which ignores it.
        if not kwargs.pop("add_awgn", True):
            raise ValueError(
                "add_awgn is False, but ICIChannel adds noise whenever a call gives `no`, as "
                "OFDMChannel does. Leave out add_awgn, and call it without `no`."
            )
        super().__init__(grid, **kwargs)
        if not callable(channel_model):
            raise TypeError(f"channel_model is {channel_model!r}: pass a Sionna ChannelModel.")
        model_device = str(getattr(channel_model, "device", self.device))
        if ops.NAME == "torch" and kwargs.get("device") and model_device != self.device:
            raise ValueError(
                f"device is {self.device!r}, but channel_model is on {model_device!r}. Build both "
                "on one device."
            )
        self.channel_model = channel_model
        self.normalize_channel, self.return_channel = normalize_channel, return_channel
        self.isi = isi
        self.frequency_offset, self.timing_offset = Offsets.checked(
            grid, frequency_offset, timing_offset
        )
        # A model that has no topology yet says zero, which is no bound either.
        asked = grid.max_doppler is None
        self._sampling = Sampling(
            grid, top_doppler(channel_model) or None if asked else grid.max_doppler
        )
        self._checks = Checks(self._sampling)
        self._awgn = AWGN(precision=self.precision, **compat.device_of(self))

    def call(self, x: Tensor, no: Tensor | None = None) -> Tensor | tuple[Tensor, Tensor]:
        """Send a frame through a new draw of the channel.

        Args:
            x: [batch, num_tx, num_tx_ant, num_ofdm_symbols, fft_size].
            no: Noise power: a scalar, or a tensor with the first axes of `y`. `None` adds none.

        Returns:
            y: [batch, num_rx, num_rx_ant, num_ofdm_symbols, fft_size].
            h_freq: With `return_channel`, the factor from each element of `x` to the same element
                of `y`: [batch, num_rx, num_rx_ant, num_tx, num_tx_ant, num_ofdm_symbols, fft_size].
                It is the response averaged over each symbol, in which a late path counts only for
                the samples that it fills from that symbol. It includes the offsets.
        """
        return self._send(self.channel_model, x, no)

    def _send(
        self, model: Any, x: Tensor, no: Tensor | None, offsets: Offsets | None = None
    ) -> Tensor | tuple[Tensor, Tensor]:
        check_frames(x, self.grid)
        offsets = Offsets.checked(
            self.grid, *offsets or (self.frequency_offset, self.timing_offset)
        )
        offsets.check_count(x.shape[1])
        a, tau, course = self._draw(model, x.shape[0] or ops.shape(x)[0], x)
        tau, turn = offsets.delay(tau), offsets.turn(self._sampling.basis, x)
        extent, may_be_fast = Extent(), True
        if ops.NAME == "tensorflow" and not ops.is_eager(a):
            extent, may_be_fast = self._look_while_tracing(model, x.shape[0] or 8, offsets)

        # The paths go all at once, from their few samples, or if one is too fast, one by one.
        fast = self._too_fast(course) if course is not None and may_be_fast else None
        fast = fast if fast is not None and _any(fast) else None
        slow = a if fast is None else a * ops.to_complex(1 - fast)
        y, h_freq, gains, scale, late = self._apply_paths(x, slow, tau, turn)
        if self.isi and extent.paths != 0 and _any(late):
            if ops.is_eager(late):
                extent = Extent(samples=arrivals.late_samples(self.grid, tau, late))
            y, h_freq = self._add_late(x, gains, scale, tau, turn, late, y, h_freq, extent)
        if course is not None and fast is not None:
            y, h_freq = self._add_fast(x, a, course._replace(delay=tau), turn, fast, y, h_freq)
        if no is not None:
            check_noise(no, y.shape)
            y = self._add_noise(y, no)
        return (y, h_freq) if self.return_channel else y

    def _draw(
        self, model: Any, batch: Any, x: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Course | None]:
        """A checked draw at the sampling's instants, and its whole course if the model knows it."""
        sampling, checks, normalized = self._sampling, self._checks, bool(self.normalize_channel)
        course = probes = None
        if knows_its_paths(model):
            course = model.draw_course(batch)
            a, tau = course.gains(sample_times(sampling.count, sampling.rate), None), course.delay
        else:
            if x is None or ops.is_eager(x):
                probes = checks.probe(model, batch)
            a, tau = compat.sample(model, batch, sampling.count, sampling.rate)
        if x is not None:
            sampling.check_shapes(a, tau, x)
        a, tau = ops.to_complex(ops.convert(a, self.precision)), ops.convert(tau, self.precision)
        if ops.is_eager(a):
            checks.delays(a, tau, normalized, self.isi)
            if course is None:
                checks.samples(model, a, probes, normalized)
            else:
                checks.paths(a, course.doppler, normalized)
        return a, tau, course

    def _too_fast(self, course: Course) -> Tensor:
        """1 if the samples cannot follow this draw, and else 0."""
        sampling = self._sampling
        one = ops.convert(ops.const(1.0, course.delay), self.precision)
        top = course.top_doppler(sampling.count / sampling.rate)
        return ops.where(top > sampling.reach, one, 0 * one)

    def _look_while_tracing(self, model: Any, batch: int, offsets: Offsets) -> tuple[Extent, bool]:
        """A graph cannot warn, so check one eager draw, if the model can give one now.

        Returns:
            The extent of the late paths in any draw, if this one shows it, and whether any draw
            may be too fast. A graph is spared what cannot happen.
        """
        fixed = compat.has_fixed_delays(model)
        if type(model) is PathListChannel:
            fixed = not any(hasattr(part, "assign") for part in model.paths)
            batch = model.paths.gain.shape[0]  # each of its frames
        try:
            with contextlib.ExitStack() as stack:
                stack.enter_context(ops.preserve_rng_state())
                with contextlib.suppress(Exception):  # if it cannot be copied, it serves itself
                    model = stack.enter_context(untouched(model))
                a, tau, course = self._draw(model, batch)
                if fixed:
                    tau = offsets.delay(tau)
                    late = arrivals.outside_prefix(self.grid, tau, a)
                    fast = course is not None and _any(self._too_fast(course))
                    samples = arrivals.late_samples(self.grid, tau, late)
                    return Extent(int(ops.sum(late, 0)), samples), fast
        except Warning:  # the user has turned warnings into errors
            raise
        except Exception:  # as with a topology that is set in the graph
            pass
        return Extent(), True

    @ops.compiled
    def _apply_paths(
        self, x: Tensor, a: Tensor, tau: Tensor, turn: Turn | None
    ) -> tuple[Tensor, ...]:
        """`y` and `h_freq` as if the prefix had no end, and what `_add_late` needs."""
        basis, (_, num_tx, per_tx, *size) = self._sampling.basis, x.shape
        num_rx, antennas = a.shape[1:3]
        gains = ops.einsum("bratupi,ikn->bratupkn", a, ops.const(self._sampling.matrix, a))
        link = "brt" if len(tau.shape) == 4 else "bratu"
        b = phasor(tau, -self.grid.frequencies)
        turned = gains if turn is None else gains * turn.symbols[:, None, None, :, :, 0]
        terms = ops.einsum(f"bratupkn,{link}pm->kbratunm", turned, b)
        scale = ops.const(1.0, x)
        if self.normalize_channel:
            power = ops.mean(add_up(ops.abs2(terms)), (2, 4, 5, 6), keepdims=True)
            scale = inverse_amplitude(power)
            terms = ops.scale(terms, scale)
        # Every receiver hears the same frame, so receivers can stand in for antennas.
        shape = [basis.num_terms, -1, num_rx * antennas, num_tx * per_tx, *size]
        if turn is None:
            channel, h_freq = ChannelOperator.from_terms(basis, ops.reshape(terms, shape)), terms[0]
        else:
            # Streams that share a window share its transform.
            windows = ops.concat([turn.windows] * (per_tx if turn.windows.shape[1] > 1 else 1), 2)
            windows = ops.reshape(windows, [basis.num_terms, 1, 1, -1, 1, size[1]])
            channel = ChannelOperator(None, ops.reshape(terms, shape), windows)
            means = ops.mean(turn.windows, 4, keepdims=True)
            h_freq = add_up(terms * means[:, None, None, None])
        y = channel(ops.reshape(x, [-1, num_tx * per_tx, *size]))
        late = arrivals.outside_prefix(self.grid, tau, a)
        return ops.reshape(y, [-1, num_rx, antennas, *size]), h_freq, gains, scale, late

    @ops.compiled
    def _add_late(
        self,
        x: Tensor,
        gains: Tensor,
        scale: Tensor,
        tau: Tensor,
        turn: Turn | None,
        late: Tensor,
        y: Tensor,
        h_freq: Tensor,
        extent: Extent,
    ) -> tuple[Tensor, Tensor]:
        """What changes where `late` paths bring in another symbol."""
        in_order = np.argsort(self.grid.sample_order)[: extent.samples]
        windows = ops.const(self._sampling.basis.windows[:, in_order].astype(complex), x)

        def gain(path: Tensor) -> Tensor:
            terms = ops.scale(ops.take(gains, path, 5), scale)
            g = ops.einsum("bratukn,km->bratunm", terms, windows)
            return g if turn is None else turn.of(g)

        return arrivals.add_paths(self.grid, x, tau, gain, late, (y, h_freq), extent, counted=True)

    def _add_fast(
        self,
        x: Tensor,
        a: Tensor,
        course: Course,
        turn: Turn | None,
        fast: Tensor,
        y: Tensor,
        h_freq: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Each path with its gain at every sample, if the draw is too `fast` for less."""
        grid, instants = self.grid, ops.reshape(arrivals.sample_instants(self.grid), [-1])
        shape = [-1, *h_freq.shape[1:]]
        scale = ops.const(1.0, x)
        if self.normalize_channel:
            scale = inverse_amplitude(arrivals.mean_power(grid, course, h_freq, fast))

        def gain(path: Tensor) -> Tensor:
            g = ops.scale(ops.reshape(ops.const(course.gains(instants, path), x), shape), scale)
            return g if turn is None else turn.of(g)

        used, tau = arrivals.used(a) * fast, ops.const(course.delay, x)
        return arrivals.add_paths(grid, x, tau, gain, used, (y, h_freq), Extent(), isi=self.isi)

    @functools.partial(ops.compiled, xla=False)  # XLA would draw other random numbers
    def _add_noise(self, y: Tensor, no: Tensor) -> Tensor:
        no = ops.where(no > 0, no, ops.stop_gradient(no))  # √no has no slope at zero
        return ops.const(self._awgn(y, no), y)

    def get_config(self) -> dict[str, Any]:
        raise NotImplementedError(
            f"ICIChannel cannot be saved: it wraps a {type(self.channel_model).__name__}, and "
            "Sionna's channel models have no configuration. Save the transmitter and the "
            "receiver without it."
        )


def _any(flags: Tensor) -> bool:
    """Whether any of these zeros and ones may be set. A graph finds out when it runs."""
    return not ops.is_eager(flags) or bool(ops.to_numpy(flags).any())
