"""The Keras base class: precision, Sionna-style calls, input checks and saving."""

import math
import warnings
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import keras
import numpy as np
import sionna.phy

from sionna_ddsp._copying import Copyable
from sionna_ddsp._saving import PACKAGE
from sionna_ddsp.backend import compat, ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.core.paths import Paths

serializable = keras.saving.register_keras_serializable(PACKAGE)
serializable(DDGrid)


class PilotPower(Copyable):
    """The trainable share of the power in the pilot, kept as a logit so that it stays in (0, 1)."""

    def __init__(self, fraction: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.logit = self.add_weight(shape=(), initializer="zeros", name="logit", autocast=False)
        self.assign(fraction)
        self.built = True

    @property
    def fraction(self) -> float:
        """The pilot's share of the power."""
        return 1 / (1 + math.exp(-float(ops.to_numpy(self.logit.value))))

    def assign(self, fraction: float) -> None:
        """Set the share, for all layers of the grid."""
        if not 0 < fraction < 1:
            raise ValueError(f"fraction={fraction} must lie between 0 and 1, such as 0.2.")
        with compat.on_device(self.device):
            self.logit.assign(np.array(math.log(fraction / (1 - fraction)), self.logit.dtype))


_pilot_powers: WeakKeyDictionary[DDGrid, PilotPower] = WeakKeyDictionary()


class BaseLayer(Copyable):
    """A Keras layer that is called as a Sionna block is.

    Args:
        precision: ``"single"`` or ``"double"``; by default Sionna's `config.precision`.
        device: With Sionna 2, where the weights lie and the inputs are moved. By default the
            weights lie on Sionna's `config.device`, and tensors stay where they are.
    """

    #: The keywords of a call that are no tensors.
    plain_keywords: ClassVar[tuple[str, ...]] = ("training",)
    #: Whether the first axis of its inputs and outputs counts frames.
    takes_frames: ClassVar[bool] = False

    def __init__(self, *, precision: str | None = None, **kwargs: Any) -> None:
        precision = precision or sionna.phy.config.precision
        if precision not in ("single", "double"):
            raise ValueError(f"precision={precision!r} is unknown: use 'single' or 'double'.")
        dtype = "float32" if precision == "single" else "float64"
        super().__init__(dtype=dtype, autocast=False, **kwargs)
        self.precision, self._moves_inputs = precision, kwargs.get("device") is not None
        self.built = True  # no weight depends on an input's shape

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, sionna.phy.Object):  # on PyTorch, Keras would wrap and so hide it
            object.__setattr__(self, name, value)
        else:
            super().__setattr__(name, value)

    @ops.opaque
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # Keras refuses numbers as positional arguments, and Sionna's users write layer(y, 0.1).
        kwargs = {k: v if k in self.plain_keywords else self._convert(v) for k, v in kwargs.items()}
        args, call = tuple(map(self._convert, args)), super().__call__
        names = [name for name in kwargs if name not in self.plain_keywords]
        tensors = args + tuple(kwargs[name] for name in names)
        if not (self.takes_frames and tensors and getattr(tensors[0], "shape", ())[:1] == (0,)):
            return call(*args, **kwargs)

        def on_frames(*given: Any) -> Any:
            named = dict(zip(names, given[len(args) :], strict=True))
            return call(*given[: len(args)], **kwargs | named)

        return ops.on_no_frames(on_frames, tensors)

    def _convert(self, x: Any) -> Any:
        if x is None or isinstance(x, keras.KerasTensor):
            return x
        if isinstance(x, Paths):
            return Paths(*map(self._convert, x))
        x = x.value if isinstance(x, keras.Variable) else x
        return ops.convert(compat.moved(x, self.device, self._moves_inputs), self.precision)

    def get_config(self) -> dict[str, Any]:
        config = super().get_config()
        del config["dtype"]
        return config | {k: getattr(self, k) for k in ("precision", *self.options)}


class Layer(BaseLayer):
    """A layer on a `DDGrid`.

    Args:
        grid: The frame and its delay-Doppler window.
        precision: ``"single"`` or ``"double"``; by default Sionna's `config.precision`.
    """

    takes_frames = True

    def __init__(self, grid: DDGrid, *, precision: str | None = None, **kwargs: Any) -> None:
        if not isinstance(grid, DDGrid):
            raise TypeError(
                f"{type(self).__name__} needs a DDGrid, not a {type(grid).__name__}: "
                "pass DDGrid(resource_grid, max_doppler=...)."
            )
        super().__init__(precision=precision, **kwargs)
        self.grid, self.pilot_power = grid, None
        if grid.pilot and grid.pilot.trainable:
            if grid not in _pilot_powers:
                options = {"dtype": self.dtype, "device": kwargs.get("device")}
                _pilot_powers[grid] = PilotPower(grid.pilot_fraction, **options)
            self.pilot_power = _pilot_powers[grid]
        getattr(self, "torch_params", None)  # on PyTorch, shows the weights to an enclosing Module

    def __reduce__(self) -> tuple:
        # Layers that are copied together meet at the copies of their grid and its pilot power.
        build, arguments, state = super().__reduce__()
        return _on_grid, (self.grid, self.pilot_power, build, *arguments), state

    def get_config(self) -> dict[str, Any]:
        # With this mark, the layers of a loaded model share one grid again, and so its pilot power.
        grid = keras.saving.serialize_keras_object(self.grid) | {"shared_object_id": id(self.grid)}
        return super().get_config() | {"grid": grid}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Layer":
        return cls(**config | {"grid": keras.saving.deserialize_keras_object(config["grid"])})

    def _known_part(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """σ_d, and the frame [1, S, N, M] that is sent when all data are zero."""
        if self.pilot_power is None:
            fraction = self.grid.pilot_fraction
            shares = ops.const(1 - fraction, like), ops.const(fraction, like)
        else:
            logit = ops.const(self.pilot_power.logit.value, like)
            shares = ops.sigmoid(-logit), ops.sigmoid(logit)
        sigma_d, sigma_p = map(ops.sqrt, shares)
        embedded = ops.scale(ops.const(self.grid.layout.embedded_pilots, like), sigma_d)
        return sigma_d, (embedded + ops.scale(ops.const(self.grid.pilot_symbols, like), sigma_p))[
            None
        ]

    def _check_frame(self, y: Tensor, no: Tensor, num_rx: int | None = None) -> None:
        """Refuse a received frame or a noise power that does not suit the grid."""
        size = self.grid.num_symbols, self.grid.fft_size
        axes = {"batch": None, "num_rx": None, "num_rx_ant": None}
        check_shape("y", y, axes | {"num_ofdm_symbols": size[0], "fft_size": size[1]}, True)
        if num_rx is not None and y.shape[1] != num_rx:
            raise ValueError(
                f"y has {y.shape[1]} receivers, but the grid expects {num_rx}. Give DDGrid a "
                "stream_management that says which receiver wants which stream."
            )
        check_noise(no, y.shape[:3])


def _on_grid(grid: DDGrid, power: PilotPower | None, build: Callable, *arguments: Any) -> Layer:
    """Build the copy of a layer, on the copies of its grid and its pilot power."""
    if power is not None:
        _pilot_powers[grid] = power
    return build(*arguments)


def check_shape(name: str, x: Tensor, axes: dict[str, int | None], is_complex: bool) -> None:
    """Refuse `x` unless it has these `axes`; `None` stands for any size."""
    shape = tuple(x.shape)
    if len(shape) != len(axes) or any(
        None not in (have, want) and have != want
        for have, want in zip(shape, axes.values(), strict=True)
    ):
        wanted = ", ".join(axis if n is None else f"{axis}={n}" for axis, n in axes.items())
        raise ValueError(f"{name} has shape {list(shape)}, but must have shape [{wanted}].")
    if ops.is_complex(x) != is_complex:
        raise TypeError(f"{name} is {x.dtype}, but must be {'complex' if is_complex else 'real'}.")


def check_power(name: str, x: Tensor, shape: Sequence[int | None], target: str) -> None:
    """Refuse a variance that is complex, negative or NaN, or whose axes do not suit `shape`."""
    if len(x.shape) != len(shape) or any(
        None not in (have, want) and have not in (1, want)
        for have, want in zip(x.shape, shape, strict=True)
    ):
        raise ValueError(
            f"{name} has shape {list(x.shape)}, but must be a scalar or match {target}."
        )
    if ops.is_complex(x):
        raise TypeError(f"{name} is complex, but a variance is real. Check the order of arguments.")
    if ops.is_eager(x) and compat.is_any_true(~(x >= 0)):
        lowest = ops.to_numpy(x).min()
        raise ValueError(
            f"{name} holds {lowest:g}, but must be a linear variance: 0 or more, not dB."
        )


def check_noise(no: Tensor, shape: Sequence[int | None]) -> None:
    """Refuse a `no` that does not broadcast over the leading axes `shape`, as Sionna's does."""
    check_power("no", no, shape[: len(no.shape)], f"the first axes of {list(shape)}")


def check_count(name: str, value: int) -> int:
    """`value`, if it is a positive integer."""
    if not isinstance(value, Integral) or value < 1:
        raise ValueError(f"{name}={value!r} must be a whole number, 1 or more.")
    return int(value)


def check_symbols(x: Tensor, grid: DDGrid, batch: int | None = None) -> None:
    """Refuse data symbols that do not fill the grid."""
    num_tx, per_tx = grid.layout.tx_shape
    axes = {"batch": batch, "num_tx": num_tx, "num_streams_per_tx": per_tx}
    check_shape("x", x, axes | {"num_data_symbols": grid.layout.num_data}, True)


def check_pilots(layer: Layer) -> None:
    """Refuse to estimate a channel without pilots, and warn where embedded ones are too sparse."""
    grid, name = layer.grid, type(layer).__name__
    if grid.pilot is not None:
        return
    if not grid.layout.embedded_pilots.any((1, 2)).all():
        raise ValueError(
            f"{name} needs a pilot, and the grid has none. "
            "Give DDGrid pilot=DDPilot(), or give the ResourceGrid a pilot pattern."
        )
    if streams := grid.stream_alias:
        warnings.warn(
            f"The embedded pilots cannot tell streams {streams[0]} and {streams[1]} apart within "
            f"the grid's window, so {name} may mix them. Give them other pilots or DMRS ports, or "
            "lower max_delay or max_doppler.",
            stacklevel=3,
        )
    if alias := grid.pilot_alias:
        warnings.warn(
            f"The embedded pilots cannot tell apart two paths {alias[0]:.2g} s and "
            f"{alias[1]:.0f} Hz from each other. The grid's window holds both, so {name} may find "
            "the wrong one. Use denser pilots or a DDPilot, or lower max_delay or max_doppler.",
            stacklevel=3,
        )
