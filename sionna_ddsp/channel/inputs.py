"""What the channel and the hardware's layers refuse."""

from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.layer import check_shape


def check_frames(x: Tensor, grid: DDGrid) -> None:
    """Refuse an `x` that does not hold one complex frame of the grid for each antenna."""
    axes = {"batch": None, "num_tx": None, "num_tx_ant": None}
    size = {"num_ofdm_symbols": grid.num_symbols, "fft_size": grid.fft_size}
    check_shape("x", x, axes | size, True)
