"""What a grant sends: its pilots by TS 38.211, and its code by TS 38.212 and 38.214."""

import functools
from typing import Any, NamedTuple

import numpy as np
from sionna.phy.mapping import qam
from sionna.phy.nr import PUSCHConfig

from sionna_ddsp.coding.transport import TransportBlock, gold_sequence
from sionna_ddsp.nr.carrier import Carrier
from sionna_ddsp.nr.grants import Grant, Grants, prefix_errors
from sionna_ddsp.settings import slot

# The delay of each port's superimposed pilot, in twelfths of a symbol: the first lie far apart.
_PILOT_DELAYS = (0, 3, 6, 9, 1.5, 4.5, 7.5, 10.5)


class Sequence(NamedTuple):
    """Which pilots are sent: those of a slot's `number`.

    The standard counts them from common resource block 0. With `as_sionna`, they count from the
    grant's first subcarrier, as Sionna's transmitter has them.
    """

    number: int
    as_sionna: bool = False


class Pusch:
    """One grant in terms of its resource elements. Arrays cover its own symbols and subcarriers.

    Attributes:
        is_data: [symbols, subcarriers].
        pilot_symbols: The symbols with pilots, counted from the grant's first.
        bits: In a QAM symbol.
        size: The payload [bits].
    """

    def __init__(self, grant: Grant, carrier: Carrier) -> None:
        self.grant, self.carrier = grant, carrier
        self.area = grant.symbols, grant.subcarriers
        self._config = config = _config(grant, carrier)
        self.n_rnti, self.layers = config.n_rnti, config.num_layers
        self.ports = tuple(config.dmrs.dmrs_port_set)
        self.bits, self.rate = int(config.tb.num_bits_per_symbol), float(config.tb.target_coderate)
        self.identity = self.n_rnti, carrier.n_cell_id if config.tb.n_id is None else config.tb.n_id
        n_scid = config.dmrs.n_scid
        self.sequence_id = (config.dmrs.n_id or [carrier.n_cell_id] * 2)[n_scid], n_scid
        self.has_uniform_comb = config.dmrs.config_type == 1
        self.is_data = ~config.dmrs_mask.T[grant.symbols]
        if not self.is_data.any():
            raise ValueError("Its DMRS leaves no room for data. Lengthen symbol_allocation.")
        elements = min(156, config.num_res_per_prb) * config.num_resource_blocks
        self.size = slot.transport_block_size(elements * self.bits * self.layers, self.rate)
        self.pilot_symbols = np.flatnonzero(~self.is_data.all(1))
        if grant.pilot_share:
            if max(self.ports) >= len(_PILOT_DELAYS):
                raise ValueError(
                    f"dmrs_port_set = {list(self.ports)}, but the superimposed pilot has ports 0 "
                    f"to {len(_PILOT_DELAYS) - 1}. Take those."
                )
            self.is_data = np.ones_like(self.is_data)
            self.pilot_symbols = np.arange(len(self.is_data))

    def pilots(self, sequence: Sequence) -> np.ndarray:
        """Each layer's DMRS, or its superimposed pilot at unit power: [layers, N, M]."""
        config, width = self._config, self.is_data.shape[1]
        dmrs, origin = config.dmrs, 0 if sequence.as_sionna else config.n_start_bwp
        pilots = np.zeros((self.layers, *self.is_data.shape), complex)
        if self.grant.pilot_share:
            delay = np.take(_PILOT_DELAYS, self.ports)[:, None] / 12
            k = 12 * origin + np.arange(width)
            for symbol in self.pilot_symbols:
                r = self._qpsk(sequence.number, symbol, k[0], width)
                pilots[:, symbol] = r * np.exp(-2j * np.pi * k * delay)
            return pilots

        # Clause 6.4.1.1.3, with m = 2n + k'.
        per_block = 6 if dmrs.config_type == 1 else 4
        m = np.arange(width // 12 * per_block)
        k = 2 * m if dmrs.config_type == 1 else 6 * (m // 2) + m % 2
        for place, symbol in enumerate(self.pilot_symbols):
            r = dmrs.beta * self._qpsk(sequence.number, symbol, per_block * origin, len(m))
            cover = dmrs.w_f[m % 2] * dmrs.w_t[place % dmrs.length]
            for layer, delta in enumerate(dmrs.deltas):
                pilots[layer, symbol, k + delta] = r * cover[:, layer]
        return pilots

    def _qpsk(self, number: int, symbol: Any, first: int, count: int) -> np.ndarray:
        """r(first), ... of clause 6.4.1.1.1.1."""
        n_id, n_scid = self.sequence_id
        place = self.carrier.num_symbols * number + self.grant.symbols.start + int(symbol)
        c_init = (2**17 * (place + 1) * (2 * n_id + 1) + 2 * n_id + n_scid) % 2**31
        signs = 1.0 - 2 * _gold(2 * int(first + count), c_init)[2 * first :]
        return (signs[::2] + 1j * signs[1::2]) / np.sqrt(2)

    def sent(self, payload: np.ndarray, code: TransportBlock, sequence: Sequence) -> np.ndarray:
        """The layers [layers, N, M] that carry these bits under a `code` of this user alone."""
        coded = code.version(self.grant.rv).select(code.encode(payload[None, None]))
        labels = coded.reshape(self.layers, -1, self.bits) @ 2 ** np.arange(self.bits)[::-1]
        share = self.grant.pilot_share
        x = np.sqrt(share or 1) * self.pilots(sequence)
        x[:, self.is_data] += np.sqrt(1 - share) * np.asarray(qam(self.bits))[labels]
        return x

    @functools.cached_property
    def formats(self) -> list[tuple[int, str | None]]:
        """(payload, base graph) by the standard; and as Sionna chooses them, where that differs."""
        size = int(self._config.tb_size)
        k, n = size + 16, self.layers * self.is_data.sum() * self.bits
        standard = (self.size <= 292 or self.rate <= 0.67) and self.size <= 3824
        theirs = (k <= 292 or k / n <= 0.67) and k <= 3824
        differs = standard != theirs and self.rate > 0.25 and not self.grant.pilot_share
        other = size, ("bg2" if theirs else "bg1") if differs else None
        return list(dict.fromkeys([(self.size, None), other]))

    def overlaps(self, other: "Pusch") -> bool:
        """Whether the two share resource elements."""
        pairs = zip(self.area, other.area, strict=True)
        return all(a.start < b.stop and b.start < a.stop for a, b in pairs)

    def shares_comb(self, other: "Pusch") -> bool:
        """Whether the pilots of the two differ only by a cover code, which resembles a delay."""
        shared = self.grant.pilot_share or {*self._config.dmrs.deltas} & {
            *other._config.dmrs.deltas
        }
        return self.sequence_id == other.sequence_id and self.overlaps(other) and bool(shared)

    def collides(self, other: "Pusch") -> bool:
        """Whether they also share pilots, so that nothing tells their channels apart."""
        ours, theirs = ((u.sequence_id, u.grant.pilot_share > 0) for u in (self, other))
        return ours == theirs and bool(set(self.ports) & set(other.ports)) and self.overlaps(other)


def of_grants(grants: Grants) -> list[Pusch]:
    """All grants, once it is clear that their keys go together, and they with each other."""
    found: list[Pusch] = []
    for grant in grants.grants:
        with prefix_errors(f"{grants.name}: grant {grant.index}"):
            user = Pusch(grant, grants.carrier)
            for other in found:
                if (slots := grant.get_shared_slots(other.grant)) and user.collides(other):
                    raise ValueError(
                        f"In slot {min(slots)}, it shares resource blocks and a DMRS port with "
                        f"grant {other.grant.index}. Give it another dmrs_port_set, or if it "
                        "belongs to a later frame, give both a frame_number."
                    )
            found.append(user)
    return found


def code_of(users: tuple[Pusch, ...], choice: int = 0) -> TransportBlock:
    """The code of users with one format, which is that `choice` of their `formats`."""
    first = users[0]
    shape = len(users), first.layers, int(first.is_data.sum()), first.bits
    size, base_graph = first.formats[choice]
    return _code(size, first.rate, shape, tuple(u.identity for u in users), base_graph, "single")


_code = functools.lru_cache(maxsize=32)(TransportBlock)
_gold = functools.lru_cache(maxsize=512)(gold_sequence)


def _config(grant: Grant, carrier: Carrier) -> PUSCHConfig:
    keys: dict[str, Any] = dict(grant.keys)
    dmrs, tb = dict(keys.pop("dmrs", {})), keys.pop("tb", {})
    layers = keys.get("num_layers", 1)
    dmrs["dmrs_port_set"] = dmrs.get("dmrs_port_set") or list(range(layers))
    if len(dmrs.get("n_id", [])) == 1:
        dmrs["n_id"] = 2 * dmrs["n_id"]
    if len(set(dmrs["dmrs_port_set"])) != layers:
        raise ValueError(
            f"dmrs_port_set = {dmrs['dmrs_port_set']}, but num_layers = {layers}. Give each "
            "layer a port of its own."
        )
    if "num_antenna_ports" not in keys and "precoding" not in keys and layers > 1:
        # A receiver sees only layers, but Sionna wants antennas that can send them.
        keys |= {"num_antenna_ports": 2 if layers == 2 else 4}
        keys |= {"precoding": "codebook"} if layers == 3 else {}
    config = PUSCHConfig()
    parts = (config.carrier, vars(carrier)), (config, keys), (config.dmrs, dmrs), (config.tb, tb)
    try:
        for part, values in parts:
            for key, value in values.items():
                setattr(part, key, value)
        config.check_config()
    except (AssertionError, ValueError) as error:  # Sionna 1.2 asserts
        raise ValueError(f"Its keys do not go together: {error}. Correct one of them.") from None
    last = {1: 28, 2: 27, 3: 28, 4: 26}[config.tb.mcs_table]
    if config.tb.mcs_index > last:
        raise ValueError(
            f"mcs_index is {config.tb.mcs_index}, but table {config.tb.mcs_table} ends at {last}. "
            "For a retransmission, give the MCS of the first transmission."
        )
    return config
