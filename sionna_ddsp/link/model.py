"""One link from bits to bits."""

import copy
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, Self

import numpy as np
from sionna.phy import config

from sionna_ddsp.backend import compat, ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.link import channels
from sionna_ddsp.link.baselines.demapping import qam_demapper
from sionna_ddsp.link.baselines.statistics import statistics_of
from sionna_ddsp.link.choice import ReceiverChoice
from sionna_ddsp.link.frames.base import Frame, Sent
from sionna_ddsp.link.frames.grid import GridFrame
from sionna_ddsp.link.frames.nr import NRFrame
from sionna_ddsp.link.protocol import NOISE, Receive, Receiver, Statistics, view_of
from sionna_ddsp.settings.link import LinkSettings
from sionna_ddsp.settings.parts import blame

_FRAMES: dict[str, Callable[..., Frame]] = {"grid": GridFrame, "nr": NRFrame}


class Outcome(NamedTuple):
    """What became of a batch of frames. All but the last two are of the first transmission."""

    sent: Sent
    h_freq: Tensor
    h_hat: Tensor | None
    llr: Tensor
    bits_hat: Tensor
    slots: np.ndarray | None


class Link:
    """A transmitter, a channel and a receiver, which Sionna's `sim_ber` can call.

    `link(batch_size, ebno_db)` returns the bits sent and the bits received, each [batch, num_tx,
    num_streams_per_tx, payload]; an NR slot has one transport block in place of the streams. Every
    stream is sent at unit mean power, pilots included. From one `config.seed`,
    all links with the same settings draw the same channels and noise.

    Args:
        settings: The link.
        receiver: A name from `RECEIVERS`, a `Receiver`, or a `ReceiverChoice` with options.

    Attributes:
        settings: As given, with the measured `max_doppler` and `max_delay` of a user's `Channel`.
        told: What the receiver knows beside the grant, such as "noise power".
        grid: The `DDGrid` that the receiver is told.
        resource_grid: Sionna's grid, with the embedded pilots if there are any.
        dmrs_grid: The same with the DMRS alone. None unless the frame has the DMRS of NR.
        demapper: `x_hat, no_eff -> llr`.
        frame: The transmitter and the decoder.
        channel: `x, no -> y, h_freq`.

    Examples:
        >>> link = Link(LinkSettings(fft_size=64, num_ofdm_symbols=8), "perfect+mmse")
        >>> bits, bits_hat = link(batch_size=2, ebno_db=10.0)
        >>> tuple(bits_hat.shape)
        (2, 1, 1, 1024)
    """

    def __init__(self, settings: LinkSettings, receiver: str | Receiver | ReceiverChoice) -> None:
        choice = receiver if isinstance(receiver, ReceiverChoice) else ReceiverChoice(receiver)
        choice.check(settings)
        settings = self.settings = channels.prepared(settings)
        self._receiver, self._is_users = choice.receiver, bool(choice.parts)
        self.told = choice.told(settings)
        given = choice.lattice_options
        self._options = {key: value for key, value in choice.options.items() if key not in given}
        self.frame = _FRAMES[settings.frame](settings, self._receiver, **given)
        self.frame.set_pilot_power(settings.pdr_db)
        self.grid, self.resource_grid = self.frame.grid, self.frame.resource_grid
        self.dmrs_grid = self.frame.dmrs_grid
        self.channel = channels.Medium(settings, other_cell=self.frame.other_cell)
        self.demapper = qam_demapper(settings.num_bits_per_symbol)
        self._transmission, self._code_in_loop = 0, False
        self._built = {0: self._build()}

    def __call__(self, batch_size: int, ebno_db: Any) -> tuple[Tensor, Tensor]:
        outcome = self.run(batch_size, self.settings.snr_db(ops.convert(ebno_db, config.precision)))
        return outcome.sent.bits, outcome.bits_hat

    @property
    def lattice(self) -> Any:
        """The lattice of embedded pilots that was chosen for the receiver, if any."""
        return self.frame.lattice

    @property
    def statistics(self) -> Statistics:
        """The channel's true covariances and ICI power, which a real receiver would not have."""
        return statistics_of(self.settings)

    @property
    def ici_power(self) -> float:
        """The true ICI power, in the units of the `no` that the receiver is given."""
        streams = 1 + self.settings.interferer_power / self.settings.num_streams
        return self.statistics.ici * self.frame.power * streams

    def soft_decoder(self) -> Any:
        """The link's code as the `decoder` of `IterativeReceiver`, or None if it is uncoded.

        On a grid frame it is the LDPC decoder, with soft output on all coded bits. On an NR slot it
        is one redundancy version, so a receiver that asks for it is built once for each.
        """
        self._code_in_loop = True
        return self.frame.soft_decoder(self._transmission)

    def with_settings(self, settings: LinkSettings) -> Self:
        """A link that shares this one's compiled frame and receiver. This one stays as it is.

        The `settings` may differ only in those that are declared `cheap`, within the same window.
        """
        link = copy.copy(self)
        link.settings = channels.prepared(settings)
        link.channel = channels.Medium(link.settings, other_cell=self.frame.other_cell)
        return link

    def draw(self, batch_size: int, snr_db: Any) -> tuple[Sent, Tensor, Tensor]:
        """Send a batch of frames, as data to train a receiver on.

        Returns:
            sent: What was sent. Its `coded_bits` are those of which a receiver gives the LLRs.
            y: As `receive(y, no)` gets it, scaled so that the data have unit power.
            h_freq: The true channel.
        """
        self.frame.set_pilot_power(self.settings.pdr_db)
        with compat.no_grad():
            sent = self.frame.send(batch_size)
            y, h_freq = self.channel(sent.x, ops.convert(10 ** (-snr_db / 10), config.precision))
            return sent, y * math.sqrt(self.frame.power), h_freq

    def run(self, batch_size: int, snr_db: Any, channel_seed: int | None = None) -> Outcome:
        """Send a batch of frames, and receive them.

        Links that differ in their modulation or impairments get the same fades and noise from one
        `channel_seed`. None: these follow the payload in Sionna's random stream.
        """
        self.frame.set_pilot_power(self.settings.pdr_db)
        with compat.no_grad():
            no = ops.convert(10 ** (-snr_db / 10), config.precision)
            sent = self.frame.send(batch_size)
            y, h, h_freq = self._hear(sent, no, channel_seed)
            llr, h_hat = self.receive(y, no, h)
            self._check_result(llr, h_hat, snr_db)
            if h is not h_freq and h_hat is not None:  # it knows only the whitened channel
                comparable = ops.is_eager(h) and h_hat.shape == h.shape
                h_hat = h_freq if comparable and not compat.is_any_true(h_hat != h) else None

            def resend(again: Sent, transmission: int, frames: np.ndarray) -> Tensor:
                # All frames are drawn, so that their fades do not depend on the receiver.
                seed = None if channel_seed is None else channel_seed + transmission
                y, h, _ = self._hear(again, no, seed)
                if compat.COMPILES_EACH_BATCH_SIZE:
                    llr = ops.take(self.receive(y, no, h, transmission)[0], frames, 0)
                else:
                    y, h = ops.take(y, frames, 0), ops.take(h, frames, 0)
                    llr = self.receive(y, no, h, transmission)[0]
                self._check_result(llr, None, snr_db)
                return llr

            return Outcome(sent, h_freq, h_hat, llr, *self.frame.deliver(sent, llr, resend))

    def receive(
        self, y: Tensor, no: Any, h_freq: Tensor, transmission: int = 0
    ) -> tuple[Tensor, Tensor | None]:
        """The receiver's LLRs and estimate. It gets `h_freq` only if it has `perfect_csi`."""
        transmission *= self._code_in_loop
        if transmission not in self._built:
            self._transmission = transmission
            try:
                self._built[transmission] = self._build()
            finally:
                self._transmission = 0
        if NOISE in self._receiver.needs and not self._receiver.perfect_csi:
            no = no + self.settings.interference_power  # it has no other way to find them
        told = no * (self.frame.power * 10 ** (self.settings.no_error_db / 10))
        told = told if NOISE in self.told else None
        truth = [h_freq] if self._receiver.perfect_csi else []
        built, y = self._built[transmission], y * math.sqrt(self.frame.power)
        with compat.no_grad():  # the pilot's power is a weight, so every round would be recorded
            if not (self._receiver.dense and self.settings.frame == "nr"):
                return self._ask(built, y, told, *truth)
            # The matrices of a single slot can take a gigabyte.
            slots = (slice(index, index + 1) for index in range(len(y)))
            found = [self._ask(built, y[slot], told, *(h[slot] for h in truth)) for slot in slots]
        llr, h_hat = (list(parts) for parts in zip(*found, strict=True))
        return ops.concat(llr, 0), None if h_hat[0] is None else ops.concat(h_hat, 0)

    def _hear(self, sent: Sent, no: Tensor, seed: int | None) -> tuple[Tensor, Tensor, Tensor]:
        """`y` and `h_freq` for the receiver, and the true `h_freq`. A bound's are whitened."""
        bound = self._receiver.perfect_csi
        received = self.channel.send(sent.x, no, bound, seed)
        y, h = received.whitened(no) if bound else (received.y, received.h_freq)
        return y, h, received.h_freq

    def _blame(self, doing: str) -> AbstractContextManager:
        return blame(self._receiver.title, doing) if self._is_users else nullcontext()

    def _build(self) -> Receive:
        with self._blame("to build"):
            return self._receiver.build(view_of(self), **self._options)

    def _ask(self, built: Receive, y: Tensor, *told: Any) -> tuple[Tensor, Tensor | None]:
        """What a receiver returns, if that has the shapes that are due."""
        name = self._receiver.name
        if not callable(built):
            raise ValueError(f"{name} built {built!r:.80}. Return a function receive(y, no).")
        with self._blame("on a batch" if told[0] is not None else "on a batch, with no=None"):
            found = built(y, *told)
        if not (isinstance(found, tuple | list) and len(found) == 2 and hasattr(found[0], "shape")):
            raise ValueError(
                f"{name} returned a {type(found).__name__}. Return the tensors llr, h_hat; the "
                "second may be None."
            )
        llr, h_hat = (ops.const(x, y) if isinstance(x, np.ndarray) else x for x in found)
        layout = self.grid.layout
        due: tuple = (y.shape[0], *layout.tx_shape, self.frame.num_coded_bits)
        if not _fits(llr, due):
            raise ValueError(
                f"{name} returned LLRs of shape {tuple(llr.shape)}, but {due} were sent. Return "
                "llr, h_hat with Sionna's axes."
            )
        due = *y.shape[:3], *layout.tx_shape, y.shape[3], len(layout.effective)
        if h_hat is not None and not (_fits(h_hat, due) or _fits(h_hat, (*due[:-1], y.shape[4]))):
            raise ValueError(
                f"{name} returned an h_hat of shape {tuple(np.shape(h_hat))}, but {due} is due. "
                "Return it with Sionna's axes, or None."
            )
        return llr, h_hat

    def _check_result(self, llr: Tensor, h_hat: Tensor | None, snr_db: Any) -> None:
        for what, values in (("LLRs", llr), ("h_hat", h_hat)):
            if values is not None and compat.has_nan(values):
                raise FloatingPointError(
                    f"{self._receiver.name} returned NaN for {what} at {float(snr_db):g} dB."
                )


def _fits(x: Any, due: tuple) -> bool:
    """Whether `x` has this shape, as far as a graph knows."""
    shape = tuple(getattr(x, "shape", ()))
    sizes = zip(shape, due, strict=False)
    return len(shape) == len(due) and all(None in pair or pair[0] == pair[1] for pair in sizes)
