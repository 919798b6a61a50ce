"""What each fitted constant of the receiver is worth: python -m experiments.survey.ablation.

Each is set in turn to the value that switches its step off, on small links of the harder kinds.
Arguments such as `damping=0.5` or `leave_one_out_gain=1,tail=(0,0)` try those values instead.
"""

import argparse
import ast
import dataclasses
import itertools
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import sionna_ddsp as ddsp
from experiments import stored
from experiments.survey import faults, links, measures
from experiments.survey.run import CONDITIONS
from sionna_ddsp.backend import compat
from sionna_ddsp.core.tuning import Tuning

OFF = {  # fields of the receiver's private `Tuning`
    "pseudo_count": 1e-3,
    "guard_power": 1,
    "shift_odds": 1e-9,
    "max_looks": 1e9,
    "doppler_oversampling": 1,
    "trust_radius": 1e9,
    "weak_trust_radius": 1e9,
    "misfit_exponent": 0,
    "leave_one_out_gain": 0,
    "null_step": 1e-3,
    "noise_decay": 0,
    "min_error_share": 1,
    "min_channel_snr": 0,
    "error_inflation": 0,
    "error_floor": 0,
    "variance_inflation": 0,
}


def is_hard(link: links.Link) -> bool:
    fast = link.max_doppler_hz > 0.3 * link.spacing_hz
    return fast or (link.users * link.layers > 1 and link.bits_per_symbol > 2)


def tuning_with(changes: str) -> Tuning:
    """The receiver's constants with these `name=value`, separated by commas."""
    keywords = ast.parse(f"changes({changes})", mode="eval").body.keywords
    values = {keyword.arg: ast.literal_eval(keyword.value) for keyword in keywords}
    return dataclasses.replace(ddsp.IterativeReceiver._tuning, **values)


def score(change: str, chosen: list[links.Frames]) -> stored.Row:
    information, overconfident = [], 0
    for frames in chosen:
        layer = ddsp.IterativeReceiver(frames.told, frames.link.bits_per_symbol, None, True)
        llr, h_hat, err_var = layer(frames.y, frames.hint)
        information.append(measures.information(llr, frames.bits).mean())
        gain = measures.at_best_scale(llr, frames.bits).mean() - information[-1]
        excess = measures.excess_db(frames, h_hat, err_var)
        overconfident += gain > faults.GAIN or excess > faults.EXCESS_DB
    row = {"change": change, "information": np.mean(information), "overconfident": overconfident}
    print(*row.values(), flush=True)
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("changes", nargs="*", default=[f"{k} = {v:.12g}" for k, v in OFF.items()])
    parser.add_argument("--conditions", choices=CONDITIONS, default="blind")
    parser.add_argument("--links", type=int, default=240)
    parser.add_argument("--out", type=Path, default=Path("ablation.csv"))
    args = parser.parse_args()
    changed = {text: tuning_with(text) for text in args.changes}
    warnings.simplefilter("ignore")
    links.WORK = 6000
    with compat.no_grad():
        drawn = (
            links.draw(seed, 6000, conditions=CONDITIONS[args.conditions])
            for seed in itertools.count(1000)
        )
        chosen = list(itertools.islice((f for f in drawn if is_hard(f.link)), args.links))
        rows = [score("None", chosen)]
        for name, tuning in changed.items():
            with mock.patch.object(ddsp.IterativeReceiver, "_tuning", tuning):
                rows.append(score(name, chosen))
    stored.write_file(args.out, rows)
