"""A frame's way: transmitters' flaws, fading, noise, other cells, and the receiver's flaws."""

import functools
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from sionna.phy import config
from sionna.phy.ofdm import ResourceGrid

import sionna_ddsp as ddsp
from sionna_ddsp.backend import compat, ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.channel.ici import ICIChannel
from sionna_ddsp.channel.offsets import Offsets
from sionna_ddsp.link.channels import models
from sionna_ddsp.link.channels.heard import Heard, Neighbour
from sionna_ddsp.link.channels.impairments import Chain, Impaired
from sionna_ddsp.link.time_domain import TimeDomainChain
from sionna_ddsp.settings import names
from sionna_ddsp.settings.link import LinkSettings

# From a batch size to frames of one stream of another cell, [batch, 1, 1, N, M].
OtherCell = Callable[[Any], Tensor]


class Medium:
    """The channel of a link: `x, no -> y, h_freq`.

    `h_freq` is the effective channel: it holds the offsets, and the gain and phase that the
    impairments give each symbol. With an interferer, the axis of the transmitters holds all
    streams, and the interferer last. Only the users have offsets and impairments.

    Args:
        settings: The link.
        isi: Whether paths beyond the prefix bring in another symbol.
        other_cell: What neighbours send. Without it, they are left out.
    """

    def __init__(
        self, settings: LinkSettings, isi: bool = True, other_cell: OtherCell | None = None
    ) -> None:
        s = self._settings = settings
        self._users = _Fading(s, isi, Offsets(s.common_shift, float(s.timing_offset)))
        self.model, self._other_cell = self._users.model, other_cell
        self._sender, self._listener = (
            Chain(s, self._users.grid, side) for side in ("transmitter", "receiver")
        )
        self._neighbours = s.neighbours if other_cell else ()
        alone = functools.partial(replace, num_tx=1, num_streams_per_tx=1)
        if s.interferer_db is not None:
            self._interferer = _Fading(alone(s.channel_only()), isi)
        if self._neighbours:  # whether late or not, their paths bring the same interference
            self._other = _Fading(alone(s.channel_only()), isi=False)
            if s.model.startswith(("tdl", "cdl", "ntn", *names.CELLS)):
                self._other.model = models.Interpolated(self._other.model, s.channel_doppler)

    def __call__(self, x: Tensor, no: Tensor | None = None) -> tuple[Tensor, Tensor]:
        heard = self.send(x, no)
        return heard.y, heard.h_freq

    def send(
        self, x: Tensor, no: Tensor | None = None, for_bound: bool = False, seed: int | None = None
    ) -> Heard:
        """The received frames and the truth about them, which takes longer `for_bound`.

        With a `seed`, fades and noise do not depend on what the transmitter has drawn before them.
        """
        s, own = self._settings, x
        if s.interferer_db is not None:
            own = ops.reshape(x[:, :-1], [-1, s.num_tx, s.num_streams_per_tx, *x.shape[3:]])
        sent = self._sender(own)
        with nullcontext() if seed is None else compat.seeded(seed):
            return self._propagate(x, sent, no, for_bound)

    def _propagate(self, x: Tensor, sent: Impaired, no: Tensor | None, for_bound: bool) -> Heard:
        s = self._settings
        early = self._early(sent.frames) if for_bound and s.timing_offset < 0 else None
        y, h = self._users(sent.frames, no)
        if sent.gain is not None:
            h = h * sent.gain[:, None, None]
        if s.interferer_db is not None:
            more, other = (s.interferer_power**0.5 * part for part in self._interferer(x[:, -1:]))
            h = ops.concat([ops.reshape(h, [*h.shape[:3], -1, 1, *h.shape[5:]]), other], 3)
            y = y + more
        neighbours = [self._neighbour(ops.shape(x)[0], n.power, n.share) for n in self._neighbours]
        received = self._listener(sum((neighbour.y for neighbour in neighbours), y))
        if received.gain is not None:
            h = h * received.gain[:, :, :, None, None]
        return Heard(received.frames, h, sent, received, neighbours, early)

    def _early(self, x: Tensor) -> Tensor | None:
        """The power that an early arrival will bring in of other symbols, in the next draw.

        Detectors expect that of late paths only. A graph cannot make a draw twice.
        """
        if not ops.is_eager(x):
            return None
        s, leaks = self._settings, []
        offsets = Offsets(s.common_shift, float(s.timing_offset))
        for fading in self._users, _Fading(s, False, offsets):
            with ops.preserve_rng_state():
                y, h = fading(x)
            leaks.append(y - ops.einsum("bratunm,btunm->branm", h, x))
        return ops.mean(ops.abs2(leaks[0] - leaks[1]), (1, 2, 3, 4), keepdims=True)

    def _neighbour(self, batch_size: Any, power: float, share: float) -> Neighbour:
        assert self._other_cell is not None
        amplitude = power**0.5 * _band(self._settings, share, batch_size)
        x = self._other_cell(batch_size)
        return Neighbour(x, amplitude, *self._other(ops.scale(x, amplitude)))


def _band(s: LinkSettings, share: float, batch_size: Any) -> Tensor:
    """Ones on adjacent subcarriers, at a random place in each frame: [batch, 1, 1, 1, M]."""
    if share == 1:
        return ops.convert(np.ones((1, 1, 1, 1, 1)), config.precision)
    unit = 12 if s.frame == "nr" else 1
    count = s.num_effective_subcarriers // unit
    width = max(round(share * count), 1)
    last = ops.uniform([batch_size, 1, 1, 1, 1], config.precision) * (count - width + 1)
    place = ops.const(models.places(s) // unit, last)
    one = ops.ones_like(place - last)
    return ops.where((place > last - 1) & (place <= last - 1 + width), one, 0 * one)


class _Fading:
    """The paths alone. Links of one shape share the compiled layer."""

    def __init__(self, s: LinkSettings, isi: bool, offsets: Offsets | None = None) -> None:
        self.model, self._offsets = models.model_of(s), offsets or Offsets()
        # A receiver may be told too little Doppler; the channel must still have all of it.
        doppler = max(s.channel_doppler, s.max_doppler or 0.0)
        options = s.l_min, s.normalize_channel, isi, compat.get_defaults()
        layer = _layer(models.grid_shape(s), doppler, *options)
        self._send = TimeDomainChain(s) if s.time_domain and isi else layer.send
        self.grid = layer.grid

    def __call__(self, x: Tensor, no: Tensor | None = None) -> tuple[Tensor, Tensor]:
        return self._send(x, no, self.model, self._offsets)


class SharedChannel(ICIChannel):
    """`ICIChannel` for the model and the offsets that each call brings."""

    def __init__(self, grid: ddsp.DDGrid, normalize: bool, isi: bool, precision: str) -> None:
        unused = ddsp.PaperChannel(0.0)
        super().__init__(unused, grid, normalize, return_channel=True, isi=isi, precision=precision)
        self._checks.told.add("delay")  # the settings choose the receivers' window, and judge it

    @ops.opaque
    def send(self, x: Tensor, no: Tensor | None, model: Any, offsets: Offsets) -> Any:
        """A call without Keras's bookkeeping, which adds a tenth to a small batch's time."""
        no = no if no is None else ops.convert(no, self.precision)
        return self._send(model, ops.convert(x, self.precision), no, offsets)


@functools.lru_cache(maxsize=8)
def _layer(
    shape: tuple, max_doppler: float, l_min: int, normalize: bool, isi: bool, defaults: tuple
) -> SharedChannel:
    grid = ddsp.DDGrid(ResourceGrid(*shape), max_doppler=max_doppler, l_min=l_min)
    return SharedChannel(grid, normalize, isi, precision=defaults[0])
