"""Random ordinary links: one seed gives one link, and a few frames sent over it."""

import copy
import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from sionna.phy import config, nr, ofdm
from sionna.phy.channel import AWGN
from sionna.phy.channel.tr38901 import CDL, TDL, AntennaArray
from sionna.phy.mapping import qam

import sionna_ddsp as ddsp
from experiments.survey.conditions import TOLD, Conditions, Surroundings, Truth
from sionna_ddsp.backend import ops

CARRIER, LIGHT = 3.5e9, 299_792_458.0
LONGEST = {"A": 9.66, "B": 4.79, "C": 8.66, "D": 12.53, "E": 20.66}  # delay spreads, TR 38.901
PREFIX = 0.07  # of a symbol, as in NR
# Ordinary links; 16 to 64 antennas on CDL-C; their strongest beams; precoding groups; mini-slots.
FAMILIES = "general", "array", "beams", "precoded", "mini-slot"
PRECODED_ANTENNAS = 4
WORK = 40_000  # resource elements × antennas × streams that a link's frames add up to


@dataclass(frozen=True)
class Link:
    """What was drawn. `snr_db` is that of the weakest stream at one antenna."""

    seed: int
    symbols: int
    subcarriers: int
    guards: int
    spacing_hz: float
    pilots: str
    pattern: str
    users: int
    layers: int
    antennas: int
    gap_db: float
    channel: str
    longest_delay_in_prefixes: float
    correlation: float
    normalized: bool
    doppler_hz: float
    max_doppler_hz: float
    bits_per_symbol: int
    snr_db: float
    beams: int = 0  # the strongest beams that the receiver gets in place of the antennas
    precoding_granularity: int = 0


class Frames(NamedTuple):
    """Frames on Sionna's axes. `h` lies on the effective subcarriers, with all gains and phases."""

    link: Link
    grid: Any  # with the link's `max_doppler_hz`
    bits: np.ndarray
    symbols: np.ndarray
    y: np.ndarray
    h: np.ndarray
    no: float
    ls_estimator: Any  # Sionna's, if the pilots are embedded
    conditions: Conditions
    told: Any  # the grid that the receiver gets
    x: np.ndarray  # as it was mapped
    truth: Truth

    @property
    def hint(self) -> float | None:
        """The `no` that the receiver gets."""
        error_db = self.conditions.no_error_db
        return None if error_db is None else self.no * 10 ** (error_db / 10)


class CannotSpread(Exception):
    """The link's pilots share OFDM symbols with its data."""


def draw(
    seed: int,
    largest: int | None = None,
    waveform: str = "ofdm",
    conditions: Conditions | Callable[[Link], Conditions] = TOLD,
    family: str = "general",
) -> Frames:
    """The link of this seed, with at most `largest` resource elements × antennas × streams.

    Each `waveform` sends the same bits over the same channel, or raises `CannotSpread`. So do
    all `conditions`, which may be a function of the link. `family` is one of `FAMILIES`.
    """
    rng = np.random.default_rng(seed)
    config.seed = seed  # Sionna draws the Kronecker pilots
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Sionna's on DMRS ports, and ours on late paths
        while True:
            try:
                link, grid, estimator = _draw_link(seed, rng, family)
            except _NoSuchLink:
                continue
            size = link.symbols * link.subcarriers * link.antennas * link.users * link.layers
            if size <= (largest or size):
                frames = int(np.clip(WORK // size, 2, 16))
                try:
                    grid = _changed(grid, waveform=waveform)
                except ValueError as error:
                    raise CannotSpread from error
                chosen = conditions(link) if callable(conditions) else conditions
                return send(link, grid, frames, rng, chosen, estimator)


def _changed(grid: Any, **changes: Any) -> Any:
    keys = "pilot", "max_doppler", "max_delay", "waveform", "precoding_granularity"
    same = {key: getattr(grid, key) for key in keys}
    return ddsp.DDGrid(grid.resource_grid, **same | changes)


class NeedsDoppler(Exception):
    """Without a `max_doppler`, `DDGrid` finds no room for the pilots of all streams."""


class _NoSuchLink(Exception):
    """The draw makes no link: Sionna, the standard or `DDGrid` refuses its pilots."""


def _draw_link(seed: int, rng: np.random.Generator, family: str) -> tuple[Link, Any, Any]:
    def pick(*values: Any) -> Any:
        return values[rng.integers(len(values))]

    pilots = pick("kronecker", "dmrs", "dmrs", "lattice", "impulse", "spread")
    symbols = pick(7, 12, 14, 14, 14) if pilots == "dmrs" else pick(7, 14, 14, 14, 20, 32)
    subcarriers = pick(12, 24, 48, 48, 72, 144, 144, 288, 624)
    guards = pick(0, 0, subcarriers // 12 + 1)  # on each side
    spacing = pick(15e3, 30e3, 30e3, 60e3, 120e3)
    users, layers = pick((1, 1), (1, 1), (1, 1), (1, 1), (2, 1), (1, 2), (3, 1), (4, 1), (2, 2))
    antennas = pick(*(n for n in (1, 2, 4, 8) if n >= users * layers))
    granularity = 0
    if family in ("array", "beams"):
        antennas, subcarriers, symbols = pick(16, 32, 64), pick(24, 48, 48, 96), 14
    elif family == "precoded":
        granularity, subcarriers = pick(24, 48), pick(96, 144, 288)
        pilots, symbols = pick("kronecker", "dmrs", "dmrs"), 14
    elif family == "mini-slot":
        pilots, symbols, subcarriers = "dmrs", pick(2, 4, 7), pick(12, 12, 24, 48, 96)
    size = subcarriers + 2 * guards
    prefix = max(round(PREFIX * size), 1)
    frame = {
        "num_ofdm_symbols": symbols,
        "fft_size": size,
        "subcarrier_spacing": spacing,
        "num_tx": users,
        "num_streams_per_tx": layers,
        "cyclic_prefix_length": prefix,
        "num_guard_carriers": (guards, guards),
    }
    make = {"kronecker": _kronecker, "dmrs": _dmrs, "lattice": _lattice}.get(pilots)
    if family == "mini-slot":
        make = functools.partial(_dmrs, mapping_type="B")
    rg, pattern, estimator = make(frame, pick) if make else (ofdm.ResourceGrid(**frame), "", None)

    period = (size + prefix) / (size * spacing)
    doppler = pick(0, 0.01, 0.1, 0.4, 0.4, 1, 1) * _followed(rg) / period
    max_doppler = min(pick(1, 1, 4) * doppler, 0.45 / period)
    longest = pick(0.1, 0.1, 0.3, 0.3, 0.6, 0.6, 1, 1, 2)  # the last has late paths
    pilot = None if make else ddsp.DDPilot(shape=pilots)
    max_delay = longest * prefix / (size * spacing) if longest > 1 else None
    try:
        support = {"max_doppler": max_doppler, "max_delay": max_delay}
        grid = ddsp.DDGrid(rg, pilot=pilot, precoding_granularity=granularity or None, **support)
    except ValueError as error:
        raise _NoSuchLink from error

    bits = pick(2, 4, 4, 6, 8)
    # Near where a code of rate 1/2 begins to work: 6 dB more for each step of the QAM.
    waterfall = 3 * bits - 1 - 10 * np.log10(antennas - users * layers + 1)
    link = Link(
        seed=seed,
        symbols=symbols,
        subcarriers=subcarriers,
        guards=guards,
        spacing_hz=spacing,
        pilots=pilots,
        pattern=pattern,
        users=users,
        layers=layers,
        antennas=antennas,
        gap_db=pick(0, 0, 10, 20, 30) if users > 1 else 0,
        channel=pick("A", "B", "C", "C", "D", "E", "one path"),
        longest_delay_in_prefixes=longest,
        correlation=pick(0, 0, 0.5, 0.9) if antennas > 1 else 0,
        normalized=pick(True, True, False),
        doppler_hz=round(doppler, 1),
        max_doppler_hz=round(max_doppler, 1),
        bits_per_symbol=bits,
        snr_db=round(float(waterfall + rng.uniform(0, 15)), 1),
        precoding_granularity=granularity,
    )
    if family in ("array", "beams"):
        beams = pick(antennas // 4, antennas // 2, antennas) * (family == "beams")
        link = replace(link, channel="CDL-C", correlation=0, beams=beams)
    return link, grid, estimator


def _followed(rg: Any) -> float:
    """The largest Doppler shift that the pilots can follow, in cycles a symbol."""
    at = np.flatnonzero(ops.to_numpy(rg.pilot_pattern.mask)[0, 0].any(-1))
    if len(at) == 0:
        return 0.2  # the paper's 1000 km/h
    gap = np.diff(at).max(initial=0)
    if gap <= 1 and len(at) <= 2:  # one pilot symbol, or one pair: the channel must nearly hold
        return 0.06 / max(at[0], rg.num_ofdm_symbols - 1 - at[-1])
    return min(0.35 / gap, 0.2)


def _kronecker(frame: dict, pick: Any) -> tuple[Any, str, Any]:
    count, symbols = pick(1, 2, 2, 3, 4), frame["num_ofdm_symbols"]
    at = [2] if count == 1 else np.linspace(symbols // 7, symbols * 6 // 7 - 1, count).round()
    at = [int(n) for n in at]
    rg = ofdm.ResourceGrid(**frame, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=at)
    return rg, f"symbols {' '.join(map(str, at))}", ofdm.LSChannelEstimator(rg, "lin")


def _lattice(frame: dict, pick: Any) -> tuple[Any, str, Any]:
    streams = frame["num_tx"], frame["num_streams_per_tx"]
    count, along_time, along_frequency = streams[0] * streams[1], pick(2, 3, 4), pick(3, 4, 6)
    if count > along_frequency:
        raise _NoSuchLink
    carriers = frame["fft_size"] - sum(frame["num_guard_carriers"])
    own = np.zeros((count, frame["num_ofdm_symbols"], carriers), bool)
    for s in range(count):
        own[s, along_time // 2 :: along_time, s::along_frequency] = True
    mask = own.any(0)
    values = own[:, mask] * np.sqrt(count) * 1j ** (np.arange(mask.sum()) ** 2 // 3)
    pattern = ofdm.PilotPattern(
        np.broadcast_to(mask, (*streams, *mask.shape)).copy(),
        values.reshape(*streams, -1).astype(np.complex64),
    )
    rg = ofdm.ResourceGrid(**frame, pilot_pattern=pattern)
    return rg, f"every {along_time} by {along_frequency}", ofdm.LSChannelEstimator(rg, "lin")


def _dmrs(frame: dict, pick: Any, mapping_type: str = "A") -> tuple[Any, str, Any]:
    users, layers = frame["num_tx"], frame["num_streams_per_tx"]
    kind, length = pick(1, 2), pick(1, 1, 2)
    additional = pick(0, 1, 2, 3) if length == 1 else pick(0, 1)
    if mapping_type == "B":
        length, additional = 1, 0
    # Ports 0 and 1 share their resource elements; with two symbols, so do the next pair here.
    ports = [0, 1, 2 + 2 * kind, 3 + 2 * kind] if length == 2 and pick(0, 1) else [0, 1, 2, 3]
    needed = 2 if 2 in ports[: users * layers] else 1
    groups = pick(*range(needed, kind + 2))
    configs = [nr.PUSCHConfig() for _ in range(users)]
    for user, c in enumerate(configs):
        c.n_size_bwp = (frame["fft_size"] - sum(frame["num_guard_carriers"])) // 12
        c.mapping_type = mapping_type
        c.symbol_allocation = [0, frame["num_ofdm_symbols"]]
        c.num_antenna_ports = c.num_layers = layers
        c.dmrs.config_type, c.dmrs.length, c.dmrs.additional_position = kind, length, additional
        c.dmrs.num_cdm_groups_without_data = groups
        c.dmrs.dmrs_port_set = ports[user * layers : (user + 1) * layers]
    rg = ofdm.ResourceGrid(**frame, pilot_pattern=nr.PUSCHPilotPattern(configs))
    at = configs[0].dmrs_symbol_indices
    # Sionna's estimator counts the DMRS symbols from this argument; a short slot has fewer.
    estimator = nr.PUSCHLSChannelEstimator(rg, length, len(at) // length - 1, groups, "lin")
    return rg, f"type {kind} on symbols {' '.join(map(str, at))}", estimator


def _channel_model(link: Link, grid: Any, frames: int, rng: np.random.Generator) -> Any:
    longest = link.longest_delay_in_prefixes * grid.cp_length * grid.delay_bin
    tx_antennas = PRECODED_ANTENNAS if link.precoding_granularity else link.layers
    if link.channel == "CDL-C":
        return _make_panel_model(link, longest, rng)
    if link.channel == "one path":
        shape = frames, 1, link.users, 1
        gain = np.exp(2j * np.pi * rng.random((frames, 1, link.antennas, link.users, tx_antennas)))
        doppler = link.doppler_hz * np.cos(rng.uniform(0, np.pi, shape))
        paths = ddsp.Paths(gain[..., None], rng.uniform(0, longest, shape), doppler)
        return ddsp.PathListChannel(paths)
    lag = abs(np.subtract.outer(*[np.arange(link.antennas)] * 2))
    correlation = ops.convert(link.correlation**lag + 0j, "single")
    tdl = TDL(
        link.channel,
        longest / LONGEST[link.channel],
        CARRIER,
        min_speed=link.doppler_hz * LIGHT / CARRIER,
        num_rx_ant=link.antennas,
        num_tx_ant=tx_antennas,
        rx_corr_mat=correlation if link.correlation else None,
    )

    def users(*args: Any) -> tuple[Any, Any]:
        a, tau = zip(*(tdl(*args) for _ in range(link.users)), strict=True)
        a = ops.concat(a, 3)
        # Sionna's line of sight has one phase at all antennas, which no receiver could separate
        # from another stream's. Each stream gets a direction of its own.
        sines = rng.uniform(-1, 1, (a.shape[0], 1, 1, link.users, tx_antennas, 1, 1))
        steering = np.exp(1j * np.pi * sines * np.arange(link.antennas)[:, None, None, None, None])
        return a * ops.const(steering, a), ops.concat(tau, 2)

    users.max_doppler = link.doppler_hz
    return users


def _make_panel_model(link: Link, longest_delay: float, rng: np.random.Generator) -> Any:
    """CDL-C into a dual-polarized panel, which faces each user from another direction."""
    panel = AntennaArray(link.antennas // 16, 8, "dual", "cross", "38.901", CARRIER)
    polarization = ("dual", "cross") if link.layers == 2 else ("single", "V")
    terminal = AntennaArray(1, 1, *polarization, "omni", CARRIER)
    models = [
        CDL(
            "C",
            longest_delay / LONGEST["C"],
            CARRIER,
            terminal,
            panel,
            "uplink",
            bs_orientation=ops.convert([rng.uniform(-1, 1), 0, 0], "single"),
            min_speed=link.doppler_hz * LIGHT / CARRIER,
        )
        for _ in range(link.users)
    ]

    def draw_users(*args: Any) -> tuple[Any, Any]:
        a, tau = zip(*(model(*args) for model in models), strict=True)
        return ops.concat(a, 3), ops.concat(tau, 2)

    draw_users.max_doppler = link.doppler_hz
    return draw_users


def _send_precoded(
    link: Link, grid: Any, channel: Any, x: np.ndarray, rng: np.random.Generator
) -> tuple[Any, Any]:
    """`channel(x)` behind a random unitary precoder for each group, and each layer's channel."""
    groups = grid.precoding_groups
    shape = len(x), link.users, len(groups), PRECODED_ANTENNAS, link.layers
    precoders = np.linalg.qr(rng.normal(size=(*shape, 2)) @ [1, 1j]).Q
    group_indices = np.searchsorted([group[-1] for group in groups[:-1]], np.arange(grid.fft_size))
    precoders = precoders[:, :, group_indices]
    y, h = channel(np.einsum("bumpl,bulnm->bupnm", precoders, x))
    return y, np.einsum("braupnm,bumpl->braulnm", ops.to_numpy(h), precoders)


def _project_on_beams(count: int, y: np.ndarray, *channels: np.ndarray) -> list[np.ndarray]:
    """`y` and the `channels` on the `count` strongest eigenvectors of each frame's covariance."""
    samples = y.reshape(len(y), y.shape[2], -1)
    beams = np.linalg.eigh(samples @ samples.conj().mT).eigenvectors[..., -count:]
    return [np.einsum("bak,bra...->brk...", beams.conj(), x) for x in (y, *channels)]


def send(
    link: Link,
    grid: Any,
    frames: int,
    rng: np.random.Generator,
    conditions: Conditions = TOLD,
    estimator: Any = None,
) -> Frames:
    """Frames over this link. Its bits, its fading and its noise are the same in any conditions."""
    told = grid
    if not conditions.told_doppler:
        try:
            told, grid = _changed(grid, max_doppler=None), copy.copy(grid)
        except ValueError as error:
            raise NeedsDoppler(error) from error
        grid.pilot_symbols = told.pilot_symbols  # the window decides where the pilots lie
    width, layout = link.bits_per_symbol, grid.layout
    bits = rng.integers(0, 2, (frames, *layout.tx_shape, layout.num_data, width))
    symbols = np.asarray(qam(width))[bits @ 2 ** np.arange(width)[::-1]]
    x, no = ops.to_numpy(ddsp.DDPilotMapper(told)(symbols)), 10 ** (-link.snr_db / 10)
    around = Surroundings(conditions, grid, np.random.default_rng([link.seed, 2]))
    config.seed = link.seed + 2**20
    sent, gain, phase = around.transmit(x)
    distortion = np.mean(abs(sent - gain * x)[..., layout.effective] ** 2, (3, 4), keepdims=True)

    config.seed = link.seed
    level = 10 ** (np.linspace(0, link.gap_db, link.users) / 20)[:, None, None, None]
    model = _channel_model(link, grid, frames, rng)
    channel = ddsp.ICIChannel(model, grid, link.normalized, True, **around.offsets())
    if link.precoding_granularity:
        y, h = _send_precoded(link, grid, channel, sent * level, rng)
    else:
        y, h = channel(sent * level)
    white = AWGN()(ops.zeros_like(y), no)
    y, h = ops.to_numpy(y), ops.to_numpy(h) * level
    noise, power = around.noise(y, ops.to_numpy(white), no)
    others = [(h * np.sqrt(distortion)[:, None, None]).reshape(*y.shape[:3], -1, *y.shape[3:])]
    for index in range(conditions.interferers):
        profile = "CDL-C" if link.channel == "CDL-C" else "C"
        its = replace(link, users=1, layers=1, channel=profile, precoding_granularity=0)
        its = replace(its, doppler_hz=conditions.interferer_doppler_hz)
        channel = ddsp.ICIChannel(_channel_model(its, grid, frames, around.rng), grid, True, True)
        more, other = around.neighbour(index, channel, frames, no)
        noise, others = noise + more, [*others, other]

    a = around.antenna_gains(link.antennas)
    y = ((y + noise) * a).astype(np.complex64)
    h = (h * gain[:, None, None] * a[..., None, None])[..., layout.effective].astype(np.complex64)
    truth = Truth(power * a**2, np.concatenate(others, 3) * a[..., None], phase)
    if link.beams:  # the noise must be white
        y, h, other_channels = _project_on_beams(link.beams, y, h, truth.others)
        truth = Truth(truth.noise[:, :, : link.beams], other_channels, phase)
    bits = bits.reshape(*bits.shape[:3], -1)
    return Frames(link, grid, bits, symbols, y, h, no, estimator, conditions, told, x, truth)
