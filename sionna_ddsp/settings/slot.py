"""The sizes of an NR PUSCH slot (TS 38.211 and TS 38.214), found without loading a framework.

Sionna has these tables too, and the tests hold the two together.
"""

import math

SYMBOLS = 14
SPACINGS = (15e3, 30e3, 60e3, 120e3, 480e3, 960e3)  # 240 kHz has no PUSCH
REDUNDANCY_VERSIONS = (0, 2, 3, 1)
# In the order in which streams take them. The first two have a comb each, and so no crosstalk.
DMRS_PORTS = (0, 2, 1, 3, 4, 6, 5, 7)
PORT_ORDERS = {"apart": DMRS_PORTS, "ascending": tuple(range(8))}
# The first symbol of each DMRS of mapping type A, by their length and their count.
_DMRS_STARTS = {1: ((), (2,), (2, 11), (2, 7, 11), (2, 5, 8, 11)), 2: ((), (2,), (2, 10))}
PTRS_SUBCARRIERS = (0, 2, 1, 3)  # within a resource block, for each DMRS port
MAX_ELEMENTS_PER_PRB = 156  # that count towards the transport block size
MAX_CODE_RATE = 0.95  # beyond it, a receiver may skip decoding

# For each MCS table and number of bits in a symbol, the code rates times 1024.
_RATES: dict[int, dict[int, tuple[float, ...]]] = {
    1: {
        2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        4: (340, 378, 434, 490, 553, 616, 658),
        6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    },
    2: {
        2: (120, 193, 308, 449, 602),
        4: (378, 434, 490, 553, 616, 658),
        6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
        8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
    },
}
# fmt: off
_SMALL_BLOCKS = (
    *range(24, 193, 8), *range(208, 385, 16), *range(408, 577, 24), *range(608, 769, 32), 808, 848,
    888, 928, 984, 1032, 1064, 1128, 1160, 1192, 1224, 1256, 1288, 1320, *range(1352, 1929, 64),
    2024, 2088, 2152, 2216, 2280, *range(2408, 2857, 64), 2976, 3104, 3240, 3368, 3496, 3624, 3752,
    3824,
)
# fmt: on


def modulation_and_rate(mcs: int, table: int) -> tuple[int, float]:
    """The bits in a symbol, and the target code rate."""
    rows = [(bits, rate / 1024) for bits, rates in _RATES[table].items() for rate in rates]
    if mcs >= len(rows):
        raise ValueError(f"mcs is {mcs}, but table {table} ends at {len(rows) - 1}. Lower it.")
    return rows[mcs]


def prefix_length(fft_size: int) -> int:
    """The normal cyclic prefix in whole samples, rounded up as Sionna does."""
    return math.ceil(fft_size * 144 / 2048)


def data_elements(resource_blocks: int, dmrs_symbols: int, combs: int = 2) -> int:
    """The resource elements of a layer that carry data, if so many `combs` of a DMRS carry none."""
    return resource_blocks * (12 * SYMBOLS - 6 * combs * dmrs_symbols)


def dmrs_positions(dmrs_symbols: int, length: int) -> list[int]:
    """The symbols that carry DMRS."""
    starts = _DMRS_STARTS[length][-(-dmrs_symbols // length)]
    return [start + offset for start in starts for offset in range(length)]


def ptrs_symbols(step: int, dmrs: list[int]) -> list[int]:
    """The symbols that carry PT-RS. Each DMRS stands in for one, and restarts the count."""
    last = (max((n for n in dmrs if n <= symbol), default=0) for symbol in range(SYMBOLS))
    return [n for n, start in enumerate(last) if n not in dmrs and (n - start) % step == 0]


def get_ptrs_prbs(step: int, prb_count: int, n_rnti: int) -> range:
    """The PRBs that carry a user's PT-RS (TS 38.211, clause 6.4.1.2.2.1)."""
    return range(n_rnti % (prb_count % step or step), prb_count, step)


def transport_block_size(num_coded_bits: int, rate: float) -> int:
    """The payload for this many coded bits, by clause 5.1.3.2 of TS 38.214."""
    wanted = num_coded_bits * rate
    if wanted <= 3824:
        step = 2 ** max(3, math.floor(math.log2(wanted)) - 6)
        return next(size for size in _SMALL_BLOCKS if size >= wanted // step * step)
    step = 2 ** (math.floor(math.log2(wanted - 24)) - 5)
    with_crc = max(3840, step * math.floor((wanted - 24) / step + 0.5)) + 24
    longest = 3816 if rate <= 1 / 4 else 8424 if with_crc > 8448 else with_crc
    unit = 8 * math.ceil(with_crc / longest)
    return unit * math.ceil(with_crc / unit) - 24
