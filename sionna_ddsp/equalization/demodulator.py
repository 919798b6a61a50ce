"""What the layers that decide on symbols share: their constellation, and how it is saved."""

from typing import Any

import numpy as np
from sionna.phy.mapping import Constellation

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.constellation import QAM_BITS, Alphabet, SoftPoints, SoftQAM
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.equalization.denoiser import make_denoiser
from sionna_ddsp.equalization.observation import ChannelUser
from sionna_ddsp.layer import Layer


class Demodulator(ChannelUser):
    """A layer that knows the constellation: Sionna's QAM of so many bits, or a `Constellation`."""

    def __init__(
        self,
        grid: DDGrid,
        num_bits_per_symbol: int | None,
        constellation: Constellation | None,
        **kwargs: Any,
    ) -> None:
        super().__init__(grid, **kwargs)
        bits: Any = num_bits_per_symbol
        if constellation is not None:
            if not isinstance(constellation, Constellation):
                raise TypeError(
                    f"constellation is a {type(constellation).__name__}: pass Sionna's "
                    "Constellation, such as Constellation('custom', 3, points)."
                )
            bits = constellation.num_bits_per_symbol
            if num_bits_per_symbol not in (None, bits):
                raise ValueError(
                    f"num_bits_per_symbol={num_bits_per_symbol!r}, but the constellation has "
                    f"{bits}. Give only the constellation."
                )
        self._qam = None
        if constellation is None or (_kind(constellation) == "qam" and bits in QAM_BITS):
            self._qam = SoftQAM(bits)
        self.num_bits_per_symbol, self._constellation = int(bits), constellation
        self._denoiser = make_denoiser(grid, self.num_bits_per_symbol, self._tuning)

    def _points(self, like: Tensor) -> Tensor | None:
        """The points as they are now, [1, points], or `None` for square QAM.

        They enter a compiled method as an argument, so that it follows any change to them.
        """
        if self._qam or self._constellation is None:
            return None
        return ops.const(self._constellation(), like)[None]

    def _alphabet(self, points: Tensor) -> Alphabet:
        return self._qam or SoftPoints(points[0])

    def _standardize(
        self, y: Tensor, no: Tensor, alphabet: Alphabet
    ) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor]]:
        """`y`, `no` and `_known_part`, as if data of zero mean were sent in a frame of unit power.

        The constellation's mean joins the known symbols. The channel stays what it is.
        """
        sigma_d, known = self._known_part(y)
        if isinstance(alphabet, SoftQAM):
            return y, no, (sigma_d, known)
        layout = self.grid.layout
        share = sigma_d**2 * float(layout.num_data / layout.is_effective[0].sum())
        power = (1 - share) + share * (alphabet.spread**2 + ops.abs2(alphabet.centre))
        centre = ops.scale(alphabet.centre, sigma_d * ops.const(layout.is_data, y))
        known = known + (layout.spreading.spread(centre) if layout.spreading else centre)
        factor = power**-0.5
        sent = factor * sigma_d * alphabet.spread, ops.scale(known, factor)
        return ops.scale(y, factor), None if no is None else no / power, sent

    def get_config(self) -> dict[str, Any]:
        if self._qam or self._constellation is None:
            return super().get_config()
        given, kind = self._constellation, _kind(self._constellation)
        points = given.points
        if kind is None or hasattr(points, "assign") or getattr(points, "requires_grad", False):
            raise NotImplementedError(
                f"An {type(self).__name__} with a trainable or subclassed constellation cannot be "
                "saved: the loaded layer would not follow it. Save one whose Constellation has "
                "the learnt points as a NumPy array, or build the layer anew after loading."
            )
        config = {"constellation_type": kind, "precision": given.precision}
        if kind == "custom":
            points = ops.to_numpy(points)
            config |= {"normalize": given.normalize, "center": given.center}
            config |= {"real": points.real.tolist(), "imag": points.imag.tolist()}
        return super().get_config() | {"constellation": config}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Layer:
        if stored := dict(config.get("constellation", {})):
            if "real" in stored:
                stored["points"] = np.array(stored.pop("real")) + 1j * np.array(stored.pop("imag"))
            stored["num_bits_per_symbol"] = config["num_bits_per_symbol"]
            config = config | {"constellation": Constellation(**stored)}
        return super().from_config(config)


def _kind(constellation: Constellation) -> str | None:
    """Sionna's `constellation_type`; `None` for a subclass, which may compute any points."""
    return constellation.constellation_type if type(constellation) is Constellation else None
