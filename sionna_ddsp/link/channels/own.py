"""A user's channel model, checked, measured and fitted to a link."""

import functools
import warnings
import weakref
from dataclasses import replace
from typing import Any

import numpy as np
from sionna.phy import config
from sionna.phy.channel import ChannelModel, CIRDataset
from sionna.phy.channel.tr38901 import SystemLevelChannel

from sionna_ddsp.backend import compat, ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.channel.checks import top_doppler
from sionna_ddsp.channel.path_list import PathListChannel
from sionna_ddsp.channel.specular import per_antenna
from sionna_ddsp.link.channels.stored import StoredChannel, largest_shift, reach
from sionna_ddsp.link.channels.topology import drop_users
from sionna_ddsp.settings.link import LinkSettings
from sionna_ddsp.settings.parts import Channel, blame

SEED = 20_240_301
FRAMES = 16  # of each draw that measures a model
DRAWS = 4

_prepared: weakref.WeakSet[LinkSettings] = weakref.WeakSet()


def prepared(settings: LinkSettings) -> LinkSettings:
    """These settings with the user's parts as they are now, and their channel measured.

    The parts equal no earlier ones, so nothing that was cached serves them. Settings that are
    prepared already stay as they are.
    """
    s, part = settings, settings.channel
    if not s.parts or s in _prepared:
        return s
    fresh = [replace(old, build=functools.partial(old.build)) for old in s.impairments]
    s = replace(s, impairments=tuple(fresh))
    if isinstance(part, Channel):
        source = part.build.source if isinstance(part.build, _Built) else part
        built = _Built(source, replace(s, channel=source))
        delay, doppler = built.measure()
        s = replace(s, channel=replace(source, build=built, max_delay=delay, max_doppler=doppler))
    _prepared.add(s)
    return s


class _Built:
    """The model that a `Channel` built, as the `build` of a channel that is known to be sound."""

    def __init__(self, source: Channel, s: LinkSettings) -> None:
        self.source, self._settings = source, s
        self._name = source.title.replace("the", "The", 1)
        with blame(source.title, "to build"), compat.seeded(SEED):
            self._model = source.build(s)
            if isinstance(self._model, CIRDataset):
                self._model = StoredChannel(self._model, s, source.sampling_frequency)
        if not callable(self._model):
            raise ValueError(f"{self._name} built {self._model!r:.80}. Return a ChannelModel.")
        self._drops = isinstance(self._model, SystemLevelChannel)
        self._drops = self._drops and self._model._scenario.ut_loc is None  # noqa: SLF001

    def __call__(self, s: LinkSettings) -> ChannelModel:
        return _Fitted(self.draw, s)

    def draw(self, batch_size: int, steps: int, rate: float) -> tuple[Tensor, Tensor]:
        """Coefficients and delays, of as many frames as the model gives."""
        s = self._settings
        with blame(self.source.title, "on a batch"):
            model = self._model
            if self._drops:  # a fresh one, because Sionna's remember earlier topologies
                with compat.seeded(SEED):
                    model = self.source.build(s)
                drop_users(model, batch_size, s)
            found = compat.sample(model, batch_size, steps, rate)
        if not isinstance(found, tuple | list) or len(found) != 2:
            raise ValueError(f"{self._name} returned a {type(found).__name__}. Return a, tau.")
        with blame(self.source.title, "on a batch"):
            a, tau = (ops.convert(x, config.precision) for x in found)
        self._check_shapes(tuple(a.shape), tuple(tau.shape), steps)
        if compat.has_nan(0 * a) or compat.has_nan(0 * tau):  # 0 times infinity is NaN too
            raise FloatingPointError(f"{self._name} returned NaN or infinity.")
        return ops.to_complex(a), tau

    def _check_shapes(self, a: tuple, tau: tuple, steps: int) -> None:
        s = self._settings
        if len(a) != 7 or a[0] == 0 or tau not in (a[:6], (a[0], a[1], a[3], a[5])):
            raise ValueError(
                f"{self._name} returned the shapes {a} and {tau}. Return a of [batch, num_rx, "
                "num_rx_ant, num_tx, num_tx_ant, num_paths, num_time_steps], and tau of [batch, "
                "num_rx, num_tx, num_paths]."
            )
        due = 1, s.num_rx_ant, s.num_tx, s.num_streams_per_tx
        if a[1:5] not in (due, (*due[:2], 1, due[3])):
            raise ValueError(
                f"{self._name} has (num_rx, num_rx_ant, num_tx, num_tx_ant) = {a[1:5]}, but the "
                f"link has {due}. Build it from the settings' num_rx_ant and num_streams_per_tx, "
                "or set --antennas, --users and --streams to match."
            )
        if a[6] != steps:
            raise ValueError(
                f"{self._name} returned {a[6]} time steps where {steps} were asked for. Honour "
                "num_time_steps and sampling_frequency, or put stored samples in a CIRDataset."
            )

    def measure(self) -> tuple[float, float]:
        """The longest delay [s] and the largest Doppler shift [Hz], unless the user gave them."""
        rate = 4 / self._settings.symbol_duration
        draws = [self._seeded_draw(index, 4, rate) for index in (0, *range(DRAWS))]
        if not np.allclose(draws[0][0], draws[1][0], rtol=1e-3, atol=0):
            warnings.warn(
                f"{self._name} does not repeat its draws from Sionna's seed, so receivers see "
                "different frames, and no run repeats. Draw from sionna.phy.config's generators.",
                stacklevel=2,
            )
        delay, doppler = self.source.max_delay, self.source.max_doppler
        if not any(a.any() for a, _ in draws):
            raise ValueError(f"{self._name} returned only zeros. Give its paths some power.")
        self._check_fades(draws[1][0], draws[2][0])
        if delay is None:
            delay = max(0.0, *(reach(a, per_antenna(tau), 1e-4) for a, tau in draws))
        if doppler is None:
            if self._drops:  # the model knows its users' speed only from a topology
                with compat.seeded(SEED):
                    drop_users(self._model, 1, self._settings)
            doppler = top_doppler(self._model)
        if doppler is None:
            doppler = max(largest_shift(a, rate) for a, _ in draws)
            # In so short a time, a fade passes for speed. Look again, over many turns.
            if doppler > 0:
                doppler = largest_shift(self._seeded_draw(0, 256, 4 * doppler)[0], 4 * doppler)
        return delay, doppler

    def _check_fades(self, a: np.ndarray, again: np.ndarray) -> None:
        """Refuse to give two transmitters, or two transmissions, one and the same channel."""
        s = self._settings
        more = a.shape[3] < s.num_tx or s.harq > 1 or s.neighbours or s.interferer_db is not None
        if more and (isinstance(self._model, PathListChannel) or np.array_equal(a, again)):
            raise ValueError(
                f"{self._name} gives its frames in a fixed order, but further users, neighbours "
                "and retransmissions need fades of their own. Use a model that draws at random."
            )

    def _seeded_draw(self, index: int, steps: int, rate: float) -> tuple[np.ndarray, np.ndarray]:
        with compat.seeded(SEED + index), compat.no_grad():
            a, tau = self.draw(FRAMES, steps, rate)
        return ops.to_numpy(a), ops.to_numpy(tau)


class _Fitted(ChannelModel):
    """Draws with the batch size, the users and the streams of a link, from any others."""

    def __init__(self, draw: Any, settings: LinkSettings) -> None:
        super().__init__()
        self._draw, self._settings, self.max_doppler = draw, settings, settings.channel_doppler

    def __call__(
        self, batch_size: int, num_time_steps: int, sampling_frequency: float
    ) -> tuple[Tensor, Tensor]:
        s, users = self._settings, [self._batch(batch_size, num_time_steps, sampling_frequency)]
        while len(users) * users[0][0].shape[3] < s.num_tx:
            users.append(self._batch(batch_size, num_time_steps, sampling_frequency))
        a, tau = zip(*users, strict=True)
        own = (..., slice(s.num_tx), slice(s.num_streams_per_tx), slice(None))
        if len(tau[0].shape) == 4:
            return ops.concat(a, 3)[(*own, slice(None))], ops.concat(tau, 2)[:, :, : s.num_tx]
        return ops.concat(a, 3)[(*own, slice(None))], ops.concat(tau, 3)[own]

    def _batch(self, batch_size: int, *instants: Any) -> tuple[Tensor, ...]:
        """A model with a topology has a batch size of its own."""
        draws = [self._draw(batch_size, *instants)]
        size = draws[0][0].shape[0]
        if size is None or size == batch_size:  # a graph may not know it
            return draws[0]
        draws += [self._draw(batch_size, *instants) for _ in range((batch_size - 1) // size)]
        chosen = ops.top_k(ops.uniform([len(draws) * size], "single"), batch_size)
        return tuple(ops.take(ops.concat(x, 0), chosen, 0) for x in zip(*draws, strict=True))
