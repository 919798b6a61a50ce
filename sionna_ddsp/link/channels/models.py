"""From a link's settings to its resource grid and its channel model."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from sionna.phy.channel import ChannelModel, tr38901
from sionna.phy.ofdm import PilotPattern, ResourceGrid

import sionna_ddsp as ddsp
from sionna_ddsp.backend import compat, ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.channel import hst
from sionna_ddsp.channel.ntn import NTNChannel
from sionna_ddsp.channel.path_file import read_link
from sionna_ddsp.channel.specular import Course, SpecularChannel
from sionna_ddsp.link.channels.topology import drop_users
from sionna_ddsp.settings import names
from sionna_ddsp.settings.link import LinkSettings
from sionna_ddsp.settings.parts import Channel

_GRID_FIELDS = (
    "num_ofdm_symbols",
    "fft_size",
    "subcarrier_spacing",
    "num_tx",
    "num_streams_per_tx",
    "cyclic_prefix_length",
    "num_guard_carriers",
    "dc_null",
)


def grid_shape(settings: LinkSettings) -> tuple:
    """The first arguments of Sionna's `ResourceGrid`."""
    return tuple(getattr(settings, name) for name in _GRID_FIELDS)


def resource_grid(settings: LinkSettings, pilots: PilotPattern | None = None) -> ResourceGrid:
    """Sionna's grid for these settings."""
    return ResourceGrid(*grid_shape(settings), pilot_pattern=pilots)


def places(s: LinkSettings) -> np.ndarray:
    """For each subcarrier, how many effective ones lie below it: [fft_size]."""
    index = np.arange(s.fft_size)
    return index - s.num_guard_carriers[0] - s.dc_null * (index > s.fft_size // 2)


def model_of(s: LinkSettings) -> ChannelModel:
    """The channel model of a link, for all its users."""
    if isinstance(s.channel, Channel):
        return s.channel.build(s)
    return (_MODELS[s.model.partition("-")[0]] if s.model else _path_list)(s)


def _path_list(s: LinkSettings) -> ChannelModel:
    paths = read_link(str(s.channel), s.num_rx_ant, s.num_tx, s.num_streams_per_tx)
    return ddsp.PathListChannel(ddsp.Paths(*paths))


def _paper(s: LinkSettings) -> ChannelModel:
    grid = resource_grid(s) if s.model == "paper-integer" else None
    options: Any = {"round_to": grid, "normalize": s.normalize_channel} | _antennas(s)
    return _for_all(ddsp.PaperChannel(s.speed, s.carrier_frequency, **options), s)


def _hst(s: LinkSettings) -> ChannelModel:
    scenario = s.model.partition("-")[2] or "single-tap"
    position = s.track_position
    if position is not None and scenario == "single-tap":  # its course starts between two heads
        position += hst.SCENARIOS[scenario][1] / 2
    options: Any = {"position": position, "uplink": s.two_way} | _antennas(s)
    return _for_all(ddsp.HSTChannel(scenario, s.speed, s.carrier_frequency, **options), s)


def _tdl(s: LinkSettings) -> ChannelModel:
    if ops.NAME == "tensorflow" and s.model in ("tdl-a10", "tdl-c60", "tdl-d10", "tdl-d30"):
        raise ValueError(f"Sionna 1.2 has no {s.model}. Use Sionna 2.2, or another channel.")
    model = tr38901.TDL(*_profile(s), min_speed=s.speed, max_speed=s.speed, **_antennas(s))
    return _for_all(model, s)


def _cdl(s: LinkSettings) -> ChannelModel:
    model = tr38901.CDL(*_profile(s), min_speed=s.speed, max_speed=s.speed, **_uplink(s))
    return _for_all(model, s)


def _ntn(s: LinkSettings) -> ChannelModel:
    letter, spread, carrier = _profile(s)
    return _for_all(NTNChannel(letter, spread, s.speed, carrier, **_antennas(s)), s)


def _profile(s: LinkSettings) -> tuple[str, float, float]:
    spread = names.FIXED_PROFILES.get(s.model, (s.delay_spread,))[0]
    return s.model.rpartition("-")[2].upper(), spread, s.carrier_frequency


def _antennas(s: LinkSettings) -> dict[str, Any]:
    return {"num_rx_ant": s.num_rx_ant, "num_tx_ant": s.num_streams_per_tx}


def _for_all(model: ChannelModel, s: LinkSettings) -> ChannelModel:
    if s.num_tx == 1:
        return model
    if isinstance(model, SpecularChannel):
        return _SpecularUsers(model, s.num_tx)
    return _Users(model, s.num_tx, s.channel_doppler)


def _uplink(s: LinkSettings) -> dict[str, Any]:
    """The antennas, half a wavelength apart. But for an `array`, they are omnidirectional rows."""
    rows, columns, polarization_count = s.array_shape
    polarization = ("dual", "cross") if polarization_count == 2 else ("single", "V")
    pattern, carrier = "38.901" if s.array else "omni", s.carrier_frequency
    station = tr38901.AntennaArray(rows, columns, *polarization, pattern, carrier)
    terminal = tr38901.AntennaArray(1, s.num_streams_per_tx, "single", "V", "omni", carrier)
    return {"ut_array": terminal, "bs_array": station, "direction": "uplink"}


class Interpolated(ChannelModel):
    """A model of rays within `max_doppler`, drawn at fewer instants and interpolated to -60 dB.

    Sionna's models take a sine for each ray and instant, which is a third of a channel's time.
    """

    def __init__(self, model: ChannelModel, max_doppler: float) -> None:
        super().__init__()
        self._model, self.max_doppler = model, max_doppler

    def __call__(
        self, batch_size: int, num_time_steps: int, sampling_frequency: float
    ) -> tuple[Tensor, Tensor]:
        matrix, step = _interpolation(num_time_steps, self.max_doppler / sampling_frequency)
        a, tau = compat.sample(self._model, batch_size, len(matrix), sampling_frequency / step)
        fine = ops.matmul(ops.reshape(a, [-1, len(matrix)]), ops.const(matrix, a))
        return ops.reshape(fine, [-1, *a.shape[1:-1], num_time_steps]), tau


@functools.lru_cache(maxsize=16)
def _interpolation(count: int, shift: float) -> tuple[np.ndarray, float]:
    """Wiener's filter from coarse samples to `count` fine ones, and the coarse samples' step.

    `shift` is the largest Doppler shift, in turns from one fine sample to the next.
    """
    step = min(1 / max(3.5 * shift, 1e-9), count / 2)
    # The fine samples start later, so that each has coarse ones on both sides.
    coarse = step * (np.arange(math.ceil(count / step) + 7) - 3)
    among, across = (np.sinc(2 * shift * (coarse[:, None] - t)) for t in (coarse, np.arange(count)))
    return np.linalg.solve(among + 1e-9 * np.eye(len(coarse)), across).astype(complex), step


class _Users(ChannelModel):
    """Several users, each with an independent draw of a one-user model."""

    def __init__(self, model: ChannelModel, count: int, max_doppler: float) -> None:
        super().__init__()
        self._model, self._count, self.max_doppler = model, count, max_doppler

    def __call__(
        self, batch_size: int, num_time_steps: int, sampling_frequency: float
    ) -> tuple[Tensor, Tensor]:
        draws = [
            self._model(batch_size, num_time_steps, sampling_frequency) for _ in range(self._count)
        ]
        return ops.concat([a for a, _ in draws], 3), ops.concat([tau for _, tau in draws], 2)


class _SpecularUsers(SpecularChannel):
    """The same for a model that knows its paths."""

    def __init__(self, model: SpecularChannel, count: int) -> None:
        super().__init__()
        self._model, self._count = model, count

    def draw_paths(self, batch_size: int) -> ddsp.Paths:
        gain, *others = zip(
            *(self._model.draw_paths(batch_size) for _ in range(self._count)), strict=True
        )
        return ddsp.Paths(ops.concat(gain, 3), *(ops.concat(x, 2) for x in others))

    def draw_course(self, batch_size: int) -> Course:
        users = [self._model.draw_course(batch_size) for _ in range(self._count)]
        return Course(
            ops.concat([user.delay for user in users], 2),
            ops.concat([user.doppler for user in users], 2),
            lambda *when: ops.concat([user.gains(*when) for user in users], 3),
            lambda duration: ops.max(ops.stack([user.top_doppler(duration) for user in users]), 0),
        )


class _Cell(ChannelModel):
    """Outdoor users, dropped anew for each frame in one sector, without path loss."""

    def __init__(self, settings: LinkSettings) -> None:
        super().__init__()
        self._settings, self.max_doppler = settings, settings.channel_doppler

    def __call__(
        self, batch_size: int, num_time_steps: int, sampling_frequency: float
    ) -> tuple[Tensor, Tensor]:
        s = self._settings
        # A fresh model, because Sionna's hold on to the first batch size that they see.
        with ops.preserve_rng_state():  # they cannot be built in a graph
            options = _uplink(s) | {"enable_pathloss": False, "enable_shadow_fading": False}
            options |= compat.TR38901_V16
            if s.channel == "rma":
                model = tr38901.RMa(s.carrier_frequency, **options)
            else:
                model_class = tr38901.UMi if s.channel == "umi" else tr38901.UMa
                model = model_class(s.carrier_frequency, "low", **options)
        drop_users(model, batch_size, s)
        return model(num_time_steps, sampling_frequency)


# Like the `build` of a user's `Channel`, by the first word of a name.
_MODELS: dict[str, Callable[[LinkSettings], ChannelModel]] = {
    "paper": _paper,
    "hst": _hst,
    "tdl": _tdl,
    "cdl": _cdl,
    "ntn": _ntn,
    **dict.fromkeys(names.CELLS, _Cell),
}
