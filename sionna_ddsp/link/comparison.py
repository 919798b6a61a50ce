"""Monte-Carlo batches of a link, as pure functions of their arguments.

The framework is loaded with the first batch, so that a study can be planned without it.
"""

from __future__ import annotations

import dataclasses
import threading
from collections import OrderedDict
from typing import TYPE_CHECKING, Any

import numpy as np

from sionna_ddsp.link.choice import ReceiverChoice
from sionna_ddsp.link.protocol import DOPPLER
from sionna_ddsp.settings import names
from sionna_ddsp.settings.keys import FIELDS, KEYS
from sionna_ddsp.settings.link import LinkSettings
from sionna_ddsp.settings.parts import Channel

if TYPE_CHECKING:
    from sionna_ddsp.link.model import Link

MAX_LINKS = 15  # every receiver of the table at one point

_lock = threading.RLock()  # Sionna's random generators and the links are shared by all threads


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """One frame. Tensors have Sionna's axes and a batch of one.

    Attributes:
        grid: The `DDGrid`.
        symbols: The data symbols.
        x: The transmitted grid.
        y: The received grid.
        no: The noise power.
        h_freq: The true response, averaged over each symbol.
        paths: The true `Paths` before normalization, if the channel consists of discrete paths,
            and no offset or impairment adds to them.
    """

    grid: Any
    symbols: Any
    x: Any
    y: Any
    no: float
    h_freq: Any
    paths: Any


def simulate(
    settings: LinkSettings,
    choice: ReceiverChoice,
    snr_db: float,
    num_frames: int,
    seed: int,
    channel_seed: int | None = None,
) -> dict[str, np.ndarray]:
    """Run one batch of frames. One seed gives every receiver the same channel draws and noise.

    One `channel_seed` also gives them to links with another modulation, or other impairments.

    Returns:
        Arrays with one entry a frame, summed over the streams:
        `bit_errors` and `bits` of the payload; `block_errors` and `blocks`, a block being one
        stream's payload; `raw_bit_errors` and `raw_bits` before decoding, and the
        `predicted_errors` that the LLRs expect of them; `information`, the bits that the LLRs
        carry; `bits_per_re`, the payload per effective resource element;
        `channel_error` and `channel_energy`, whose ratio is the NMSE (both zero
        if the receiver gives no estimate); and `papr`, linear and averaged over the streams.
        In an NR slot a block is a user's transport block, and `slots` counts its transmissions.
        Its errors are those left after the last one, and all else is of the first.
    """
    from scipy.special import expit

    from sionna_ddsp.backend import compat, ops

    with _lock:
        link = links.get(settings, choice)
        with compat.seeded(seed):
            outcome = link.run(num_frames, snr_db, channel_seed)
    bits, coded, _, x = map(ops.to_numpy, outcome.sent)
    h, h_hat, llr, bits_hat = map(ops.to_numpy, outcome[1:-1])

    def total(values: np.ndarray) -> np.ndarray:
        kind = np.int64 if values.dtype == bool else np.float64
        return values.reshape(num_frames, -1).sum(axis=1, dtype=kind)

    used, streams = np.asarray(link.resource_grid.effective_subcarrier_ind), settings.num_streams

    def of_users(values: np.ndarray, axis: int = 1) -> np.ndarray:
        """Without the interferer, which is the last transmitter."""
        return values if settings.interferer_db is None else np.delete(values, streams, axis)

    coded, x, llr, h = of_users(coded), of_users(x), of_users(llr), of_users(h[..., used], 3)
    if outcome.h_hat is None:
        h_hat = h = np.zeros(num_frames)
    else:
        h_hat = of_users(h_hat if h_hat.shape[-1] == len(used) else h_hat[..., used], 3)
    wrong = bits != bits_hat
    signed = np.clip(llr, -20, 20) * (2 * (coded > 0) - 1).astype(llr.dtype)
    # Overconfident LLRs still carry bits, so they are also tried at a quarter.
    lost = [total(np.log1p(np.exp(-scale * signed))) / np.log(2) for scale in (0.25, 1)]
    power = abs(np.fft.ifft(x)) ** 2
    more = {} if outcome.slots is None else {"slots": outcome.slots.sum(axis=1)}
    return more | {
        "bit_errors": total(wrong),
        "bits": np.full(num_frames, bits[0].size),
        "block_errors": total(wrong.any(axis=-1)),
        "blocks": np.full(num_frames, bits[0, ..., 0].size),
        "bits_per_re": np.full(num_frames, bits[0].size / settings.num_resource_elements),
        "channel_error": total(abs(h_hat - h) ** 2),
        "channel_energy": total(abs(h) ** 2),
        "information": (coded[0].size - np.min(lost, axis=0)).clip(0),
        "papr": total(power.max(axis=(-2, -1)) / power.mean(axis=(-2, -1))) / streams,
        "predicted_errors": total(expit(-abs(llr))),
        "raw_bit_errors": total((llr > 0) != (coded > 0)),
        "raw_bits": np.full(num_frames, coded[0].size),
    }


def draw_frame(settings: LinkSettings, snr_db: float, seed: int) -> Snapshot:
    """Send one frame through the channel: with the superimposed pilot, or a slot's DMRS."""
    from sionna_ddsp.backend import compat, ops
    from sionna_ddsp.link.model import Link

    no = 10 ** (-snr_db / 10)
    link = Link(settings, "perfect+ici")
    with _lock, compat.seeded(seed), compat.no_grad():
        sent = link.frame.send(1)
        model = link.channel.model
        # Offsets move the paths, and impairments draw before the channel does.
        s = settings
        plain = not (s.common_shift or s.timing_offset or s.evm or s.phase_noise or s.impairments)
        with ops.preserve_rng_state():  # the channel then makes the same draw
            paths = model.draw_paths(1) if plain and hasattr(model, "draw_paths") else None
        y, h_freq = link.channel(sent.x, no)
    return Snapshot(link.grid, sent.symbols, sent.x, y, no, h_freq, paths)


def ebno_to_snr_db(settings: LinkSettings, ebno_db: float) -> float:
    """The SNR at which a stream spends Eb/N0 on each bit, as `LinkSettings.snr_db` defines it."""
    return float(settings.snr_db(ebno_db))


def bytes_per_frame(settings: LinkSettings, choice: ReceiverChoice, first: bool = True) -> int:
    """A generous estimate of the memory that the `first` frame of a batch needs, or any other."""
    s, receiver = settings, choice.receiver
    symbols, carriers, streams = s.num_ofdm_symbols, s.fft_size, s.num_heard_streams
    pairs = streams * s.num_rx_ant
    many = s.model[:3] in ("tdl", "cdl", *names.CELLS) or isinstance(s.channel, Channel)
    rays = 24 * 20 if many else 32
    values = symbols * pairs * (100 * carriers + 16 * rays)
    values += symbols * carriers * s.num_rx_ant * 20 * len(s.neighbours)
    if s.time_domain:
        taps = int(s.channel_delay * s.bandwidth) - 2 * s.l_min + 2
        values += symbols * (carriers + s.cyclic_prefix_length) * pairs * (32 * taps + 4 * rays)
    bits = s.num_bits_per_symbol
    values += symbols * carriers * streams * bits * 2 ** (bits // 2)  # each axis of QAM alone
    if s.payload:
        values += 50 * streams * symbols * carriers * s.num_bits_per_symbol
    # A dense receiver takes NR slots one by one, and one LMMSE filter serves them all.
    if receiver.dense and (first or s.frame != "nr"):
        values += 2 * symbols * carriers**2 * streams * (streams + s.num_rx_ant)
    if receiver.pilots in ("lattice", "lattice-ici") and (first or s.frame != "nr"):
        values += 6 * (1 if s.frame == "nr" else symbols) * carriers * (carriers + symbols)
    return 8 * values


class LinkCache:
    """The links that were used last, since compiling one costs more than many batches."""

    def __init__(self) -> None:
        self.compiled: OrderedDict[Any, Link] = OrderedDict()
        self._prepared: OrderedDict[Any, LinkSettings] = OrderedDict()

    def forget_parts(self) -> None:
        """Drop all that was built from a user's part."""
        self._prepared.clear()
        for key in [key for key, link in self.compiled.items() if key[0] or link.settings.parts]:
            del self.compiled[key]

    def get(self, settings: LinkSettings, choice: ReceiverChoice) -> Link:
        """A link for these settings, which shares what it can with an earlier one."""
        from sionna_ddsp.backend import compat
        from sionna_ddsp.link import channels
        from sionna_ddsp.link.model import Link

        if settings.parts:
            key: Any = settings, compat.get_defaults()
            known = self._prepared.pop(key, None)
            settings = known or channels.prepared(settings)
            _keep(self._prepared, key, settings)
        free = _free_settings(choice)
        window = settings.window if DOPPLER in choice.told(settings) else None
        shape = vars(settings) | dict.fromkeys(free) | {"window": window}
        if "channel" not in free:
            shape["file"] = settings.file_stamp
        options = repr(choice.options), compat.get_defaults()
        key = bool(choice.parts), tuple(shape.items()), choice.receiver, *options
        link = self.compiled.pop(key, None) or Link(settings, choice)
        if link.settings != settings or settings.file_stamp:
            link = link.with_settings(settings)
        _keep(self.compiled, key, link)
        return link


links = LinkCache()  # of this process, which may be a worker that gets one batch at a time


def forget_parts() -> None:
    """Have users' parts built anew, since their weights or files may have changed."""
    with _lock:
        links.forget_parts()


def _keep(cache: OrderedDict, key: Any, value: Any) -> None:
    cache[key] = value
    if len(cache) > MAX_LINKS:
        cache.popitem(last=False)


def _free_settings(choice: ReceiverChoice) -> list[str]:
    """The fields that the receiver was not built for."""
    if not isinstance(choice.name, str):  # a user's receiver may have read any setting
        return ["no_error_db"]
    tuned = choice.receiver.tuned
    cheap = {name: KEYS[key] for key, name in FIELDS.items() if KEYS[key].cheap}
    return [name for name, setting in cheap.items() if not (tuned and setting.fading)]
