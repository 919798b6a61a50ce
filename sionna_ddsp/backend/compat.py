"""What differs between Sionna 1.2 and 2 in the blocks that links are built from."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
from scipy.constants import speed_of_light
from sionna.phy import config, ofdm
from sionna.phy.channel.tr38901 import CDL, TDL, SystemLevelChannel
from sionna.phy.fec.ldpc import LDPC5GDecoder

from sionna_ddsp.backend import ops

if ops.NAME == "tensorflow":
    import tensorflow as tf
else:
    import torch

    from sionna_ddsp.backend._torch import _to_tensor

# UMi and RMa of Sionna 1.2 follow TR 38.901 V16.1; Sionna 2 takes V19.2 unless told otherwise.
TR38901_V16 = {"spec_version": "16.1"} if ops.NAME == "torch" else {}
COMPILES_EACH_BATCH_SIZE = ops.NAME == "tensorflow"


def lmmse_estimator(resource_grid: Any, time: Any, freq: Any, space: Any, order: str) -> Any:
    """Sionna's LMMSE channel estimator, from the three covariance matrices."""
    if ops.NAME == "torch":
        return ofdm.LMMSEChannelEstimator(resource_grid, time, freq, space, order)
    interpolator = ofdm.LMMSEInterpolator(resource_grid.pilot_pattern, time, freq, space, order)
    return ofdm.LSChannelEstimator(resource_grid, interpolator=interpolator)


def ldpc_decoder(encoder: Any, **options: Any) -> Any:
    """Sionna's LDPC decoder. If all bits of a code are sent, Sionna 1.2 prunes all its checks."""
    buffer_length = encoder.n_ldpc - (encoder.k_ldpc - encoder.k) - 2 * encoder.z
    return LDPC5GDecoder(encoder, prune_pcm=bool(encoder.n < buffer_length), **options)


def sample(model: Any, batch_size: Any, count: int, rate: float) -> tuple[ops.Tensor, ops.Tensor]:
    """A draw of a `ChannelModel`. On TensorFlow, Sionna's `TDL` runs as a graph, which is faster.

    No other model does: a trace would miss later changes to it, such as a new topology.
    """
    if ops.NAME == "tensorflow" and type(model) is not TDL and not tf.executing_eagerly():
        # AutoGraph stops at a Keras layer, but models such as UMi branch on tensors.
        return tf.autograph.to_graph(_draw)(model, batch_size, count, rate)
    if ops.NAME == "torch" or type(model) is not TDL or not tf.executing_eagerly():
        return model(batch_size, count, rate)
    state = {
        key: ops.convert(value, model.precision) if isinstance(value, float) else value
        for key, value in vars(model).items()
    }
    return _sample_tdl(state, tf.constant(batch_size), count, rate)


def _draw(model: Any, *args: Any) -> tuple[ops.Tensor, ops.Tensor]:
    return model(*args)


@functools.partial(ops.compiled, xla=False)
def _sample_tdl(state: dict[str, Any], *args: Any) -> tuple[ops.Tensor, ops.Tensor]:
    """All that the model holds is an argument, so none of it can go stale."""
    model = TDL.__new__(TDL)
    vars(model).update(state)
    return model(*args)


def has_fixed_delays(model: Any) -> bool:
    """Whether this is Sionna's TDL or CDL, with a delay spread that a traced graph holds fixed."""
    return type(model) in (TDL, CDL) and not hasattr(model._delay_spread, "assign")


def doppler(model: Any) -> float | None:
    """The largest Doppler shift of one of Sionna's own 3GPP models [Hz]; None for any other."""
    if not type(model).__module__.startswith("sionna."):
        return None
    if isinstance(model, TDL):
        return float(model._max_doppler) / (2 * np.pi)
    if isinstance(model, CDL):
        given = getattr(model, "_ut_velocity", None)  # Sionna 2 takes a vector too
        velocity = [[model._min_speed], [model._max_speed]] if given is None else given
        wavelength = speed_of_light / float(model._carrier_frequency)
    elif isinstance(model, SystemLevelChannel):
        velocity, wavelength = model._scenario.ut_velocities, model._scenario.lambda_0
    else:
        return None
    if velocity is None:  # no topology yet, which the model itself will say
        return 0.0
    return float(np.linalg.norm(ops.to_numpy(velocity), axis=-1).max() / float(wavelength))


def check_device(device: Any) -> str:
    """The name of a layer's `device`; for `None`, that of Sionna's `config.device`."""
    if ops.NAME == "tensorflow":
        if device is None or (device == "cpu" and not tf.config.list_logical_devices("GPU")):
            return device or "auto"
        raise ValueError(
            f"device={device!r} is for Sionna 2. On TensorFlow, leave it out, and use tf.device."
        )
    if (name := config.device if device is None else str(device)) not in config.available_devices:
        raise ValueError(
            f"device={name!r} is not available: use one of {config.available_devices}."
        )
    return name


def get_defaults() -> tuple[str, str]:
    """Sionna's default precision and device. A cache of blocks needs both in its key."""
    return config.precision, check_device(None)


def device_of(layer: Any) -> dict[str, str]:
    """The keywords that build a Sionna block on the device of a `layer`."""
    return get_device_options(layer.device)


def get_device_options(device: str) -> dict[str, str]:
    """The keywords that build a Sionna block on the `device` that `check_device` returned."""
    return {"device": device} if ops.NAME == "torch" else {}


def on_device(device: str) -> contextlib.AbstractContextManager:
    """Makes Keras use this device for weights. Its own choice, such as Apple's GPU, may differ."""
    return keras.device(device) if ops.NAME == "torch" else contextlib.nullcontext()


def moved(x: Any, device: str, always: bool) -> Any:
    """`x` on the `device`. A tensor stays where it is, unless `always`."""
    if ops.NAME == "tensorflow" or (torch.is_tensor(x) and not always):
        return x
    return x.to(device) if torch.is_tensor(x) else _to_tensor(x, device)


def is_any_true(condition: Any) -> bool:
    """Whether an eager boolean tensor holds a true value. Only that answer leaves its device."""
    return bool(condition.any() if hasattr(condition, "any") else tf.reduce_any(condition))


def has_nan(x: Any) -> bool:
    """Whether the values of a real or complex `x` can be read, and hold NaN."""
    return ops.is_eager(x) and is_any_true(x != x)


def no_grad() -> contextlib.AbstractContextManager:
    """Keeps PyTorch from recording a graph. TensorFlow records only under a tape."""
    return torch.no_grad() if ops.NAME == "torch" else contextlib.nullcontext()


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Runs with this `config.seed`, and then gives the caller's generators back untouched."""
    before = config.seed
    with ops.preserve_rng_state():
        config.seed = seed
        try:
            yield
        finally:
            config._seed = before  # the setter would reseed, and refuses None in Sionna 1.2


def deal(batch_size: Any, count: int, device: str | None = None) -> ops.Tensor:
    """Indices below `count`: whole passes in order, and the rest of the batch at random."""
    if ops.NAME == "torch":
        place = torch.arange(int(batch_size), device=device or config.device)
        generator = config.torch_rng(device)
        drawn = torch.randint(count, place.shape, generator=generator, device=place.device)
    else:
        batch_size = tf.cast(batch_size, tf.int32)
        place = tf.range(batch_size)
        drawn = config.tf_rng.uniform([batch_size], 0, count, tf.int32)
    return ops.where(place < batch_size // count * count, place % count, drawn)


def adopt(variable: Any, value: Any) -> None:
    """Give a Keras variable the `.value` of another.

    On PyTorch it takes the parameter itself, which an optimizer that was copied along also holds.
    """
    if ops.NAME == "torch":
        variable._value = value
    else:
        variable.assign(value)


class _StableKeys:
    """On PyTorch, keys a Keras layer's weights in a `state_dict` by their names alone.

    Keras takes their paths, whose running numbers differ from one instance to the next.
    """

    variables: list

    def _track_variables(self) -> None:
        keys = _keys([variable.name for variable in self.variables])
        values = (variable.value for variable in self.variables)
        self._torch_params = torch.nn.ParameterDict(list(zip(keys, values, strict=True)))

    def _post_track_variable(self, variable: Any) -> None:
        if hasattr(self, "_torch_params"):
            self._track_variables()

    _post_untrack_variable = _post_track_variable

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        own = f"{prefix}_torch_params."
        paths = [key for key in state if key.startswith(own) and "/" in key[len(own) :]]
        for path, key in zip(paths, _keys([p.rpartition("/")[2] for p in paths]), strict=True):
            state[own + key] = state.pop(path)  # as release 0.1.0 saved it
        super()._load_from_state_dict(state, prefix, *args)  # type: ignore[misc]


StableKeys: Any = _StableKeys if ops.NAME == "torch" else type("StableKeys", (), {})


def _keys(names: list[str]) -> list[str]:
    """The names, with a count on those that repeat."""
    counts = (names[:place].count(name) for place, name in enumerate(names))
    return [f"{name}_{count}" if count else name for name, count in zip(names, counts, strict=True)]
