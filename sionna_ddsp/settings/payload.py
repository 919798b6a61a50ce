"""How a payload is cut into the blocks of the 5G LDPC code."""

import math

MIN_CODE_RATE, MAX_CODE_RATE = 0.2, 0.92


def code_blocks(info_bits: int, num_data_symbols: int, num_bits_per_symbol: int) -> tuple[int, ...]:
    """Cut a stream's payload into equal 5G LDPC blocks.

    Returns:
        The number of blocks, and the information bits k and coded bits n of each.
    """
    room = num_data_symbols * num_bits_per_symbol
    rate = info_bits / room
    if not MIN_CODE_RATE <= rate <= MAX_CODE_RATE:
        raise ValueError(
            f"info_bits {info_bits} in {room} coded bits is a rate of {rate:.2f}, outside the 5G "
            f"LDPC code's {MIN_CODE_RATE} to {MAX_CODE_RATE}. Use another modulation, or "
            f"{math.ceil(MIN_CODE_RATE * room)} to {int(MAX_CODE_RATE * room)} bits."
        )
    # Below rate 1/3 only base graph 2 serves, and it takes shorter blocks.
    count = math.ceil(info_bits / (8448 if rate > 0.34 else 3824))
    return count, math.ceil(info_bits / count), num_data_symbols // count * num_bits_per_symbol
