"""Learn the pilot's power and IMFC's step sizes: python -m experiments.learning.train_link.

Gradient descent on the bit cross-entropy, through mapper, channel, estimator and equalizer.
The estimator is a Wiener filter that knows TDL-C's covariances. The package's path estimators
would mislead the pilot's gradient, which cannot see that a stronger pilot reveals more paths.
"""

import argparse
from pathlib import Path

import sionna_ddsp as ddsp  # isort: skip  (before Keras, to choose its backend)
import keras
import numpy as np
from sionna.phy import config
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.ofdm import ResourceGrid, tdl_freq_cov_mat, tdl_time_cov_mat

from experiments import stored
from sionna_ddsp.backend import compat, ops  # stand for GradientTape or autograd

BITS, BATCH, SPEED = 2, 8, 1000 / 3.6
NO = 10 ** (-20 / 10)

rg = ResourceGrid(32, 128, 30e3, cyclic_prefix_length=19)
grid = ddsp.DDGrid(rg, pilot=ddsp.DDPilot(pdr_db=30, trainable=True), max_doppler=5.5e3)
source, mapper, demapper = BinarySource(), Mapper("qam", BITS), Demapper("app", "qam", BITS)
frame = ddsp.DDPilotMapper(grid)
channel = ddsp.ICIChannel(TDL("C", 300e-9, 5.9e9, min_speed=SPEED), grid, normalize_channel=True)
learnt = ddsp.IMFCEqualizer(grid, num_iter=6, trainable_steps=True)

# The channel's principal components along time and frequency, and the power of each pair.
time_cov = tdl_time_cov_mat("C", SPEED, 5.9e9, rg.ofdm_symbol_duration, 32, precision="double")
freq_cov = tdl_freq_cov_mat("C", 30e3, 128, 300e-9, precision="double")
(by_time, U), (by_freq, V) = (np.linalg.eigh(ops.to_numpy(cov)) for cov in (time_cov, freq_cov))
POWER = np.outer(by_time, by_freq).clip(0)


def estimator(y, no):
    u, v, power = (ops.const(matrix, y) for matrix in (U, V.conj(), POWER))
    pilot = frame(np.zeros((1, 1, 1, 32 * 128), complex))[0, 0, 0]
    share = ops.mean(ops.abs2(pilot), (0, 1))
    noise = (no + 1 - share) / share  # the data interfere with the pilot
    seen = ops.matmul(u, ops.scale(y * ops.conj(pilot), 1 / share), adjoint_a=True) @ v
    h_hat = u @ ops.scale(seen, power / (power + noise)) @ ops.const(V.T, y)
    return h_hat[:, :, :, None, None], ops.mean(power * noise / (power + noise), (0, 1))


def link(equalizer):
    bits = source([BATCH, 1, 1, 32 * 128 * BITS])
    y = channel(frame(mapper(bits)), NO)
    return bits, demapper(*equalizer(y, *estimator(y, NO), NO))


def cross_entropy():
    bits, llr = link(learnt)
    return keras.ops.mean(keras.ops.softplus((1 - 2 * bits) * llr)) / np.log(2)


def report(title, equalizers, batches):
    """Each equalizer's BER, on the same frames, which training never sees."""
    share = frame.pilot_power.fraction
    print(f"{title}, with {share:.1%} of the power in the pilot")
    for name, equalizer in equalizers.items():
        config.seed = 1000
        with compat.no_grad():
            draws = [map(ops.to_numpy, link(equalizer)) for _ in range(batches)]
        ber = np.concatenate([((llr > 0) != bits).mean((1, 2, 3)) for bits, llr in draws])
        mean, error = ber.mean(), 1.96 * ber.std(ddof=1) / len(ber) ** 0.5
        print(f"  {name:24} BER {mean:.4f} ± {error:.4f}")
        yield {"when": title, "pilot_share": share, "equalizer": name, "ber": mean, "error": error}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100, help="of gradient descent")
    parser.add_argument("--batches", type=int, default=16, help=f"of {BATCH} frames, to measure")
    parser.add_argument("--out", type=Path, default=Path("learning.csv"))
    arguments = parser.parse_args()
    equalizers = {
        "the paper's 12 steps": ddsp.IMFCEqualizer(grid, as_published=True),
        "our 12 default steps": ddsp.IMFCEqualizer(grid),
        "6 trainable steps": learnt,
    }
    rows = list(report("Before", equalizers, arguments.batches))

    config.seed = 1
    # Landweber's steps commute, so equal ones would get equal gradients and stay equal.
    learnt.step_factors.assign(np.linspace(1.5, 0.6, 6))
    weights = learnt.trainable_weights  # its steps, and the pilot power that all layers share
    optimizer = keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(0.1, arguments.steps))
    values = [weight.value for weight in weights]
    gradients = ops.compiled(lambda: ops.value_and_grad(cross_entropy, values), xla=False)
    for step in range(arguments.steps):
        loss, slopes = gradients()
        optimizer.apply(slopes, weights)
        if step % 25 == 0:
            print(f"Step {step}: {float(loss):.3f} bit", flush=True)

    rows += report("After", equalizers, arguments.batches)
    print("Step factors:", ops.to_numpy(learnt.step_factors.value).round(2))
    stored.write_file(arguments.out, rows)


if __name__ == "__main__":
    main()
