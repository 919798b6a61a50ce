"""A simulation that costs nothing, for tests of storage and scheduling.

Like the real one it is a pure function of its arguments. Each call leaves a line in the file that
STAND_IN_LOG names, and takes STAND_IN_SECONDS. Run as a script, this is the command itself.
"""

import os
import sys
import time
import zlib

import numpy as np

BITS = 1000


def simulate(settings, choice, snr_db, num_frames, seed, channel_seed=None):
    if log := os.environ.get("STAND_IN_LOG"):
        with open(log, "a") as stream:
            name = choice.receiver.name
            print(os.getpid(), name, settings.fft_size, settings.speed, snr_db, seed, file=stream)
    rng = np.random.default_rng([seed, zlib.crc32(choice.receiver.name.encode())])
    # Uneven, so that the batches of several workers overtake each other.
    time.sleep(float(os.environ.get("STAND_IN_SECONDS", 0)) * rng.uniform(0.2, 1.8))
    fade = rng.exponential(size=num_frames)
    rate = 0.5 * np.exp(-fade * 10 ** (snr_db / 10) / (4 + settings.speed / 100))
    errors, ones = rng.binomial(BITS, rate), np.ones(num_frames)
    return {
        "bit_errors": errors,
        "bits": BITS * ones,
        "block_errors": (errors > 0).astype(int),
        "blocks": ones,
        "bits_per_re": settings.num_bits_per_symbol * ones,
        "channel_error": 10 ** (-snr_db / 10) * rng.exponential(size=num_frames),
        "channel_energy": fade,
        "papr": 8 + rng.exponential(size=num_frames),
        "predicted_errors": BITS * rate / 2,
        "raw_bit_errors": errors,
        "raw_bits": BITS * ones,
    }


def waterfall(bler):
    """A stand-in that loses a frame with the probability `bler(settings, choice, snr_db)`."""

    def coded(settings, choice, snr_db, num_frames, seed, channel_seed=None):
        # As on a real link, a frame that is lost at one SNR is lost at every lower one.
        lost = np.random.default_rng([seed, 0]).random(num_frames) < bler(settings, choice, snr_db)
        frames = simulate(settings, choice, snr_db, num_frames, seed)
        return frames | {"block_errors": 1 * lost, "bit_errors": 100 * lost}

    return coded


if __name__ == "__main__":
    from study import stand_in

    from sionna_ddsp import cli
    from sionna_ddsp.study import startup

    startup.simulate = stand_in.simulate
    sys.exit(cli.main())
