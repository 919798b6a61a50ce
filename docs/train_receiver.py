"""Train a small Keras receiver on a link, and compare it with ours on the same frames.

python train_receiver.py [STEPS]
"""

import sys

import numpy as np
from sionna.phy import config
from sionna.phy.ofdm import LSChannelEstimator

from sionna_ddsp import study  # before Keras, so that it takes Sionna's framework
from sionna_ddsp.link import Link, Receiver

import keras  # isort: skip

LINK = {"frame": "nr", "resource_blocks": 4, "mcs": 9, "dmrs_symbols": 3, "speed": 350}
LINK |= {"delay_spread": "100 ns", "num_rx_ant": 2}
WEIGHTS = "learned.weights.h5"


def network(link):
    """From three features of each resource element to the logits of the data's bits."""
    mask = np.asarray(link.resource_grid.pilot_pattern.mask)[0, 0]
    features = x = keras.Input((*mask.shape, 3))
    for _ in range(3):
        x = keras.layers.Conv2D(24, (3, 5), padding="same", activation="relu")(x)
    # It learns a correction to the logits of QPSK, which are linear in the combined signal.
    x = keras.layers.Conv2D(2, 1, kernel_initializer="zeros")(x) - 4 * features[..., :2]
    data = keras.ops.take(x, np.flatnonzero(~mask.any(axis=1)), axis=1)  # DMRS fill their symbols
    return keras.Model(features, keras.layers.Reshape((1, 1, -1))(data))


def front_end(link):
    """The antennas, combined by the least-squares estimate, and that estimate's power."""
    estimator = LSChannelEstimator(link.resource_grid, "lin")

    def features(y):
        h = np.asarray(estimator(y, keras.ops.ones(()))[0])[:, 0, :, 0, 0]
        combined = np.mean(np.asarray(y)[:, 0] * h.conj(), axis=1)
        return np.stack([combined.real, combined.imag, np.mean(abs(h) ** 2, axis=1)], axis=-1)

    return features


def train(steps):
    config.seed = 1234  # The study draws its frames from other seeds.
    keras.utils.set_random_seed(1234)
    ((_, settings),) = study.Scenario(**LINK).links()
    link = Link(settings, "iterative")  # any receiver that takes the same pilots
    model, features = network(link), front_end(link)
    model.compile(keras.optimizers.Adam(3e-3), keras.losses.BinaryCrossentropy(from_logits=True))
    for _ in range(steps):
        sent, y, _ = link.draw(16, snr_db=np.random.uniform(0, 6))
        model.train_on_batch(features(y), np.asarray(sent.coded_bits))
    model.save_weights(WEIGHTS)


def build(link):
    model, features = network(link), front_end(link)
    model.load_weights(WEIGHTS)
    return lambda y, no: (model(features(y)), None)


MINE = Receiver("learned", build, files=[WEIGHTS], hints=())

if __name__ == "__main__":
    train(steps=int(sys.argv[1]) if sys.argv[1:] else 1000)
    receivers = [MINE, "practical", "iterative"]
    scenario = study.Scenario(
        **LINK, snr="0:6:2", blind=True, receivers=receivers, stop={"frames": 64}
    )
    results = study.run(scenario, "results-learned")
    for row in results.rows:
        print(f"{row['receiver']:10} {row['snr_db']:3g} dB: BLER {row['bler']:.2f}")
    results.plot("bler").figure.savefig("results-learned/bler.png")
