"""Complex multiplications for each resource element, counted from the leading terms of each step.

A has the antennas, S the streams, N the symbols, M the subcarriers and K the polynomial terms. An
FFT takes ½·log₂M for each point. Solvers take their most steps. Real products, exponentials and the
decoder are left out.
"""

import math
import warnings
from unittest import mock

from sionna_ddsp.core.tuning import Tuning
from sionna_ddsp.link import Link, LinkSettings
from sionna_ddsp.receiver import iteration
from sionna_ddsp.receiver.channel import prior

ROUND = "`IterativeReceiver`, one iteration"


def sizes(link, snr_db):
    """The rounds of one frame; and the last one's K, and its nodes and modes along each axis."""
    compute_band = iteration.compute_gram_band
    with (
        mock.patch.object(prior, "take_newton_step", wraps=prior.take_newton_step) as newton,
        mock.patch.object(iteration, "compute_gram_band", wraps=compute_band) as band,
        warnings.catch_warnings(action="ignore"),
    ):
        link.run(1, snr_db)
    white, evidence, modes, *_ = newton.call_args.args
    snr = modes.compute_snr()
    K, _, A, S, N, M = band.call_args.args[1].terms.shape
    assert evidence.score.shape[-2:] == (N, M), "the counts are for a frame of one tile"
    return band.call_count, (A, S, N, M, K, *white.shape[-2:], *snr.shape[-2:])


def per_frame(link, snr_db):
    """The rounds that our receiver takes on one frame of `link`, and a round's count."""
    rounds, found = sizes(link, snr_db)
    return rounds, counts(*found)[ROUND]


def counts(A, S, N, M, K, dopplers, delays, time_modes, delay_modes):
    operator = K * A * S + (K > 1) * K * A * math.log2(M) / 2
    steps, newton = Tuning.warm_steps * min(S, 2), Tuning.data_solver[0]
    band = 3 * K * A * S**2 + 2 * K**2 * A * S + 9 * S**3
    detector = (2 * steps + 2) * operator + steps * S**2 + band
    step = (2 * newton + 2) * A * S * delay_modes * (1 + time_modes / M) + (newton + 2) * 7 * A * S
    modes = S * (2 * delays**3 + M * delays**2 + 3 * N**3 + 2 * N**2 * dopplers) / (N * M)
    terms = K * A * S * delays * (1 + dopplers / M)
    evidence, front = 4 * A * S**2 + S**3, 2 * A * S**2 + (A > 1) * A**2 * (S + 1)
    equalizer = A * S**2 + S**3 + A * S + S**2
    # Sionna's interpolation, solved once, from three symbols with pilots on every second carrier.
    interpolation = A * S * (3 * M / (2 * N) + 3)
    return {
        ROUND: detector + step + modes + terms + evidence + front,
        "… its detector, which is one iteration of `ICIDetector`": detector,
        "… its Newton step on the channel": step + evidence,
        "… its modes, and the channel's terms": modes + terms,
        "… its noise estimate": front,
        "`IMFCEqualizer`, 12 steps": 23 * operator,
        "`FullMMSEEqualizer`": M**2 * (A * S**2 / 2 + S**3 / 6),
        "LS estimation and LMMSE equalizer": A * S + equalizer,
        "LMMSE interpolation, solved once, and LMMSE equalizer": interpolation + equalizer,
        "Each further iteration of MMSE-PIC": S**3 + 3 * S**2,
    }


def main():
    from run import LINKS

    found = []
    for keys in LINKS.values():
        settings = {key: value for key, value in keys.items() if key not in ("snr_db", "frames")}
        found.append(sizes(Link(LinkSettings(**settings), "iterative"), keys["snr_db"])[1])
    print("A, S, N, M, K, Dopplers, delays, and the modes of each:", *found)
    print("| |", " | ".join(LINKS), "|\n|---|---|---|")
    columns = [counts(*each) for each in found]
    for name in columns[0]:
        print("|", name, "|", " | ".join(f"{float(f'{c[name]:.2g}'):,.0f}" for c in columns), "|")


if __name__ == "__main__":
    main()
