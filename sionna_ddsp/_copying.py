"""`copy.deepcopy`, `pickle` and PyTorch's `state_dict` for Keras layers that share objects."""

import functools
from typing import Any, ClassVar

import keras
from sionna.phy import config

from sionna_ddsp.backend import compat


class Copyable(compat.StableKeys, keras.layers.Layer):
    """A layer whose copy is built from copies of its constructor's arguments.

    Keras would write each layer to a file of its own, which unties what layers share, and fails
    on Sionna's objects.
    """

    #: The constructor's arguments, beside `grid` and `precision`, that attributes hold.
    options: ClassVar[tuple[str, ...]] = ()

    def __new__(cls, *args: Any, **kwargs: Any) -> "Copyable":
        layer = super().__new__(cls, *args, **kwargs)
        # In a partial, Keras neither tracks nor saves what the arguments hold.
        object.__setattr__(layer, "_construct", functools.partial(cls, *args, **kwargs))
        return layer

    def __init__(self, *, device: Any = None, **kwargs: Any) -> None:
        name = compat.check_device(device)
        super().__init__(**kwargs)
        self.device = name

    def add_weight(self, *args: Any, **kwargs: Any) -> Any:
        with compat.on_device(self.device):
            return super().add_weight(*args, **kwargs)

    def __reduce__(self) -> tuple:
        state = {
            "attributes": {
                name: getattr(self, name) for name in ("name", "trainable", *self.options)
            },
            "weights": [(weight.value, weight.trainable) for weight in self.weights],
        }
        return _build, (self._construct, getattr(self, "precision", config.precision)), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state["attributes"].items():
            if getattr(self, name) is not value:
                setattr(self, name, value)
        for weight, (value, trainable) in zip(self.weights, state["weights"], strict=True):
            compat.adopt(weight, value)
            weight.trainable = trainable
        if hasattr(self, "_torch_params"):
            self._track_variables()


def _build(construct: functools.partial, precision: str) -> Copyable:
    """The layer in its own `precision`, whatever the default is by now."""
    default, config.precision = config.precision, precision
    try:
        return construct()
    finally:
        config.precision = default
