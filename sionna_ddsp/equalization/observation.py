"""What every equalizer starts from: a frame, a channel and the weight of each sample."""

from typing import Any, NamedTuple

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.basis import BESIDE_OTHERS, TOLERANCE, SymbolBasis
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.core.layout import fold, fold_noise
from sionna_ddsp.core.operator import ChannelOperator, add_up, fold_paths, path_terms
from sionna_ddsp.core.paths import Paths
from sionna_ddsp.core.power import inverse_amplitude, noise_floor, weaker_share
from sionna_ddsp.core.tuning import Tuning
from sionna_ddsp.layer import Layer, check_power, check_shape


class Observation(NamedTuple):
    """y = H(x) + noise, where x has unit power on the `active` resource elements, else 0.

    Attributes:
        y: [B, A, N, M].
        channel: H.
        terms: H's polynomial terms, [K, B, A, S, N, M].
        weight: One over the noise power, [B, A, N, M].
        active: [1, S, N, M], of ones and zeros.
    """

    y: Tensor
    channel: ChannelOperator
    terms: Tensor
    weight: Tensor
    active: Tensor

    @property
    def batch_axes(self) -> dict[str, int]:
        """The fields whose frames do not lie on the first axis."""
        return {"terms": 1}

    def matched(self, y: Tensor) -> Tensor:
        """H^H W y."""
        return self.channel.adjoint(ops.scale(y, self.weight))

    def whitened_terms(self) -> Tensor:
        """The terms of W^½ H, where the weight changes little over the reach of the ICI."""
        return ops.scale(self.terms, ops.sqrt(self.weight)[:, :, None])


class ChannelUser(Layer):
    """A layer that is given a channel estimate: Sionna's `h_hat`, or `Paths`."""

    _tuning, _needs_doppler = Tuning(), True

    def __init__(self, grid: DDGrid, **kwargs: Any) -> None:
        super().__init__(grid, **kwargs)
        if self._needs_doppler or grid.max_doppler is not None:
            tolerance = TOLERANCE if grid.layout.num_streams == 1 else BESIDE_OTHERS
            self._basis = SymbolBasis(grid, grid.need_doppler(type(self).__name__), tolerance)

    def _check_channel(
        self, y: Tensor, h_hat: Tensor | Paths, err_var: Tensor | None = None
    ) -> None:
        grid, layout = self.grid, self.grid.layout
        axes = dict(zip(("batch", "num_rx", "num_rx_ant"), y.shape[:3], strict=True))
        axes |= {"num_tx": layout.tx_shape[0], "num_streams": layout.tx_shape[1]}
        carriers = len(layout.effective)
        if isinstance(h_hat, Paths):
            check_shape("Paths.gain", h_hat.gain, axes | {"num_paths": None}, True)
            shared = {k: axes[k] for k in ("batch", "num_rx", "num_tx")}
            shared["num_paths"] = h_hat.gain.shape[-1]
            check_shape("Paths.delay", h_hat.delay, shared, False)
            check_shape("Paths.doppler", h_hat.doppler, shared, False)
        else:
            width = grid.fft_size if tuple(h_hat.shape[-1:]) == (grid.fft_size,) else carriers
            frame = {"num_ofdm_symbols": grid.num_symbols, "num_effective_subcarriers": width}
            check_shape("h_hat", h_hat, axes | frame, True)
        if err_var is not None:
            width = grid.fft_size if tuple(err_var.shape[-1:]) == (grid.fft_size,) else carriers
            shape = [*axes.values(), grid.num_symbols, width]
            check_power("err_var", err_var, shape[7 - len(err_var.shape) :], f"h_hat's {shape}")

    def _fold_error(self, err_var: Tensor, y: Tensor) -> Tensor:
        """`err_var`, in any shape that broadcasts to `h_hat`, as [B, A, S, N, M]."""
        layout = self.grid.layout
        width = err_var.shape[-1] if err_var.shape[-1:] not in ((), (1,)) else layout.shape[2]
        shape = [ops.shape(y)[0], *y.shape[1:3], *layout.tx_shape, layout.shape[1], width]
        return layout.fold_channel(ops.broadcast_to(ops.const(err_var, y), shape))

    def _model(self, h_hat: Tensor | Paths, error: Tensor) -> tuple[ChannelOperator, Tensor]:
        """The operator and the terms of a folded estimate."""
        if isinstance(h_hat, Paths):
            terms = path_terms(self.grid, h_hat, self._basis.windows)
            return ChannelOperator.from_paths(self.grid, h_hat), terms
        mean = self.grid.layout.mean_effective
        error = mean(error) + self._basis.stray_power(h_hat)
        relative = error / (mean(ops.abs2(h_hat)) + error + 1e-12)
        terms = self._basis.terms(h_hat, relative)
        return ChannelOperator.from_terms(self._basis, terms), terms

    def _weaker_share(self, terms: Tensor) -> Tensor | float:
        """`weaker_share`, where there are antennas enough to tell the streams apart."""
        antennas, streams = terms.shape[2:4]
        if not 1 < streams <= antennas:
            return 1.0
        return weaker_share(self.grid.layout.mean_effective(ops.abs2(terms[0])))

    def _normalize(
        self, y: Tensor, h_hat: Tensor | Paths, err_var: Tensor, no: Tensor
    ) -> tuple[Tensor, Tensor | Paths, Tensor, Tensor, Tensor]:
        """Fold the inputs and scale them to a channel of unit power; the factor comes last."""
        error, no, y = self._fold_error(err_var, y), fold_noise(no, y), fold(y)
        if isinstance(h_hat, Paths):
            h_hat = fold_paths(h_hat)
            power = ops.sum(ops.abs2(h_hat.gain), -1)[..., None, None]
        else:
            h_hat = self.grid.layout.fold_channel(h_hat)
            power = self.grid.layout.mean_effective(ops.abs2(h_hat))
        factor = inverse_amplitude(ops.mean(ops.sum(power, 2), 1, keepdims=True))
        if isinstance(h_hat, Paths):
            h_hat = h_hat._replace(gain=ops.scale(h_hat.gain, factor))
        else:
            h_hat = ops.scale(h_hat, factor[..., None])
        return ops.scale(y, factor), h_hat, error * factor[..., None] ** 2, no * factor**2, factor

    def _observe(
        self,
        y: Tensor,
        h_hat: Tensor | Paths,
        err_var: Tensor,
        no: Tensor,
        with_ici: bool = True,
        floor: float | None = None,
        sent: tuple[Tensor, Tensor] | None = None,
    ) -> Observation:
        """The data alone: pilots are cancelled, and what the estimate misses counts as noise.

        Without `with_ici`, the channel is the response `h_hat` and no more. `floor` is the least
        noise beside a channel of unit power. `sent` stands in for `_known_part`.
        """
        y, h_hat, error, no, _ = self._normalize(y, h_hat, err_var, no)
        if with_ici or isinstance(h_hat, Paths):
            channel, terms = self._model(h_hat, error)
        else:
            channel, terms = ChannelOperator(h_hat), h_hat[None]
        sigma_d, known = sent or self._known_part(y)
        error = ops.sum(error, 2)
        noise = no + error + late_power(self.grid, terms[0])
        if with_ici:
            missed = self.grid.layout.mean_effective(error)
            if not isinstance(h_hat, Paths):
                noise = noise + ops.const(self._basis.truncation + self._basis.missed, y)
                missed = missed + ops.sum(self._basis.stray_power(h_hat), 2)
            noise = noise + self.grid.ici_power * missed
        weight = sigma_d**2 / (noise + (floor or noise_floor(y)) * self._weaker_share(terms))
        active = ops.const(self.grid.layout.is_data[None], y)
        return Observation(
            ops.scale(y - channel(known), 1 / sigma_d), channel, terms, weight, active
        )


def late_power(grid: DDGrid, h: Tensor) -> Tensor | float:
    """What the paths of the response `h` beyond the prefix add to the noise: [B, A, 1, 1]."""
    if not grid.has_late_paths:
        return 0.0
    first, last = grid.layout.effective[[0, -1]]
    taper = np.zeros(grid.fft_size)  # against the sidelobes of the early paths
    taper[first : last + 1] = np.hanning(last - first + 3)[1:-1]
    profile = ops.abs2(ops.ifft(ops.scale(h, ops.const(taper / np.mean(taper**2) ** 0.5, h))))
    delays = np.arange(grid.fft_size) * grid.delay_bin
    weight = grid.late_power(delays) * (delays < grid.max_delay + 2 * grid.delay_bin)
    return ops.sum(ops.mean(profile, 3) * ops.const(weight, h), (2, 3), keepdims=True)


def with_batch(err_var: Tensor) -> Tensor:
    """`err_var` as a scalar or on all seven axes, so that no other axis passes for the batch."""
    rank = len(err_var.shape)
    return err_var[(None,) * (7 - rank)] if 0 < rank < 7 else err_var


def ici_power(terms: Tensor) -> Tensor:
    """What streams of unit power leak into each resource element: [B, A, N, M]."""
    power = ops.sum(ops.abs2(terms), -3)
    return add_up(power[1:]) if terms.shape[0] > 1 else ops.zeros_like(power[0])
