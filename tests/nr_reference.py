"""A PUSCH transmitter that spells out TS 38.211, and shares no code with `sionna_ddsp.nr`.

The coded bits come from Sionna's `TBEncoder`. Times count in the standard's units T_c.
"""

import functools
import hashlib
import json
from dataclasses import dataclass

import numpy as np
from sionna.phy.nr import TBEncoder, utils

from sionna_ddsp.backend import ops

T_C, KAPPA = 1 / (480e3 * 4096), 64
MCS = {4: (2, 308), 9: (2, 679), 12: (4, 434), 19: (6, 517), 26: (6, 873)}  # of table 1


@functools.cache
def gold(length, c_init):
    return utils.generate_prng_seq(length, c_init)


def qam(bits):
    """Clause 5.1, for bits [symbols, Q]."""
    signs, half = 1.0 - 2 * bits, bits.shape[1] // 2
    parts = signs[:, -2:]
    for level in range(1, half):
        parts = signs[:, 2 * (half - 1 - level) :][:, :2] * (2**level - parts)
    return parts @ [1, 1j] / np.sqrt(2 * (4**half - 1) / 3)


@dataclass(frozen=True)
class User:
    """A grant with single-symbol DMRS, and no data on the DMRS symbols.

    It has mapping type A, unless it has a `start`: then it has type B and four symbols.
    """

    rnti: int
    first: int
    blocks: int
    mcs: int = 12
    ports: tuple = (0,)
    length: int = 14
    dmrs_type: int = 1
    cell: int = 77
    start: int = 0

    @property
    def dmrs_symbols(self):
        if self.start:
            return (self.start,)
        return (2, 7, 11) if self.length > 12 else (2, 6, 9)

    @property
    def symbols(self):
        return range(self.start, self.start + 4 if self.start else self.length)

    def keys(self, slot):
        dmrs = {"config_type": self.dmrs_type, "num_cdm_groups_without_data": self.dmrs_type + 1}
        dmrs |= {"additional_position": 2, "dmrs_port_set": list(self.ports), "n_id": self.cell}
        keys = {"slot_number": slot, "n_rnti": self.rnti, "num_layers": len(self.ports)}
        keys |= {"n_start_bwp": self.first, "n_size_bwp": self.blocks}
        keys |= {"symbol_allocation": [self.start, len(self.symbols)], "dmrs": dmrs}
        keys |= {"mapping_type": "B" if self.start else "A"}
        return keys | {"tb": {"mcs_index": self.mcs, "n_id": self.cell}}

    @functools.cache  # noqa: B019
    def encoder(self):
        bits, rate = MCS[self.mcs]
        coded = (
            12 * self.blocks * (len(self.symbols) - len(self.dmrs_symbols)) * bits * len(self.ports)
        )
        size = int(utils.calculate_tb_size(bits, rate / 1024, int(coded * rate / 1024), coded)[0])
        return TBEncoder(size, coded, rate / 1024, bits, len(self.ports), self.rnti, self.cell)

    def send(self, slot, size, rng, origin=0):
        """The layers on a carrier of `size` blocks from common block `origin` on, and the hash."""
        payload = rng.integers(2, size=self.encoder().k)
        coded = ops.to_numpy(self.encoder()(ops.convert(1.0 * payload[None, None], "single")))
        d = qam(coded.reshape(-1, MCS[self.mcs][0]))
        a = np.zeros((len(self.ports), 14, 12 * (origin + size)), complex)
        own = range(12 * self.first, 12 * (self.first + self.blocks))
        places = [(n, k) for n in self.symbols if n not in self.dmrs_symbols for k in own]
        for layer, port in enumerate(self.ports):
            a[layer, *np.transpose(places)] = d[layer :: len(self.ports)]
            for symbol in self.dmrs_symbols:
                c_init = 2**17 * (14 * slot + symbol + 1) * (2 * self.cell + 1) + 2 * self.cell
                r = qam(gold(2 * own.stop, c_init % 2**31).reshape(-1, 2))
                for n, k_prime in np.ndindex(own.stop // 4, 2):
                    k = 4 * n + 2 * k_prime + port // 2
                    k = k if self.dmrs_type == 1 else 6 * n + k_prime + port // 2 * 2
                    if k in own:
                        w = np.sqrt(self.dmrs_type + 1) * (-1) ** (port * k_prime)
                        a[layer, symbol, k] = w * r[2 * n + k_prime]
        return a[..., 12 * origin :], hashlib.sha256(np.packbits(payload)).hexdigest()


def symbol_times(mu, slot):
    """t_start and the prefix of each symbol of a slot, from the start of its subframe [s]."""
    count = 14 * 2**mu
    prefixes = [144 * KAPPA // 2**mu + 16 * KAPPA * (n in (0, 7 * 2**mu)) for n in range(count)]
    starts = np.cumsum([0, *(np.array(prefixes) + 2048 * KAPPA // 2**mu)])
    own = slice(slot % 2**mu * 14, slot % 2**mu * 14 + 14)
    return starts[own] * T_C, np.array(prefixes[own]) * T_C


def baseband(a, mu, slot, f_0, t):
    """Clauses 5.3.1 and 5.4 for a grid `a`, mixed down again; `t` counts from the slot's start."""
    spacing, (starts, prefixes) = 15e3 * 2**mu, symbol_times(mu, slot)
    t, s = t + starts[0], np.zeros(len(t), complex)
    k = np.flatnonzero(a.any(0))
    for symbol, (start, prefix) in enumerate(zip(starts, prefixes, strict=True)):
        now = (start <= t + 1e-13) & (t + 1e-13 < start + prefix + 1 / spacing)
        since = t[now] - start - prefix
        ofdm = np.exp(2j * np.pi * spacing * np.outer(since, k - a.shape[1] / 2)) @ a[symbol, k]
        s[now] = ofdm * np.exp(2j * np.pi * f_0 * since) * np.exp(-2j * np.pi * f_0 * t[now])
    return s


class Air:
    """A recording in the making. `paths` are (delay, Doppler shift) with random gains."""

    def __init__(self, mu, size, rate, slots, antennas=1, f_0=3.5e9, paths=((0, 0),), origin=0):
        self.mu, self.size, self.rate, self.f_0 = mu, size, rate, f_0
        self.paths, self.origin, self.rng = paths, origin, np.random.default_rng(0)
        self.t = np.arange(round(slots * 1e-3 / 2**mu * rate)) / rate
        self.x, self.hashes = np.zeros((antennas, len(self.t)), complex), []

    def add(self, users, slot, start):
        """Send a slot at `start` [s], and give back when it ends."""
        starts, prefixes = symbol_times(self.mu, slot)
        end = start + starts[-1] - starts[0] + prefixes[-1] + 1 / (15e3 * 2**self.mu)
        for user in users:
            layers, digest = user.send(slot, self.size, self.rng, self.origin)
            self.hashes.append(digest)
            for a in layers:
                for delay, doppler in self.paths:
                    gains = np.exp(2j * np.pi * self.rng.random((len(self.x), 1)))
                    s = baseband(a, self.mu, slot, self.f_0, self.t - start - delay)
                    self.x += (
                        gains * s * np.exp(2j * np.pi * doppler * self.t) / len(self.paths) ** 0.5
                    )
        return end

    def samples(self, snr_db, offset=0.0):
        """With the SNR of a subcarrier."""
        power = 10 ** (-snr_db / 10) * self.rate / (15e3 * 2**self.mu)
        noise = self.rng.standard_normal((*self.x.shape, 2)) @ [1, 1j] * np.sqrt(power / 2)
        return self.x * np.exp(2j * np.pi * offset * self.t) + noise

    def grants(self, users, slot):
        carrier = {"subcarrier_spacing": 15 * 2**self.mu, "n_size_grid": self.size}
        carrier |= {"n_start_grid": self.origin}
        return {"version": 1, "carrier": carrier, "grant": [user.keys(slot) for user in users]}


def write_sigmf(stem, x, rate, frequency=3.5e9, datatype="cf32_le", **more):
    """Samples [antennas, count] as a recording, by the letter of SigMF."""
    parts = np.stack([x.T.real, x.T.imag], -1)
    kind = {"cf32_le": "<f4", "ci16_le": "<i2", "ci16_be": ">i2", "cu8": "u1"}[datatype]
    if kind != "<f4":
        top = 2 ** (8 * np.dtype(kind).itemsize - 1)
        parts = np.rint(parts / abs(parts).max() * 0.9 * top) + top * (kind == "u1")
    stem.with_suffix(".sigmf-data").write_bytes(parts.astype(kind).tobytes())
    keys = {"core:datatype": datatype, "core:sample_rate": rate, "core:num_channels": len(x)}
    keys |= {"core:version": "1.2.0"} | {f"core:{key}": value for key, value in more.items()}
    captures = [{"core:sample_start": 0} | ({"core:frequency": frequency} if frequency else {})]
    meta = stem.with_suffix(".sigmf-meta")
    meta.write_text(json.dumps({"global": keys, "captures": captures, "annotations": []}))
    return meta
