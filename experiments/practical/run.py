"""Score the practical receiver on random links of the survey: python -m experiments.practical.run.

It was tuned on seeds 0 to 239. Odd seeds get random impairments and neighbours.
"""

from pathlib import Path

from experiments import stored
from experiments.survey import conditions, links, measures
from sionna_ddsp.backend import compat
from sionna_ddsp.link.baselines import PracticalReceiver

SEEDS = range(30_000, 30_120)
LARGEST = 12_000  # resource elements × antennas × streams


def score(seed: int) -> stored.Row | None:
    """The information of each receiver, if the link has embedded pilots."""
    frames = links.draw(seed, LARGEST, conditions=conditions.draw if seed % 2 else conditions.TOLD)
    if (sionna := measures.with_sionna(frames)) is None:
        return None
    llr = PracticalReceiver(frames.grid.resource_grid, frames.link.bits_per_symbol)(frames.y).llr
    found = {
        "practical": measures.information(llr, frames.bits),
        "practical_scaled": measures.at_best_scale(llr, frames.bits),
        "sionna": sionna,
        "true": measures.with_all_channels(frames),
    }
    return {"seed": seed, "impaired": seed % 2} | {k: float(v.mean()) for k, v in found.items()}


if __name__ == "__main__":
    with compat.no_grad():
        stored.write_file(
            Path(__file__).with_name("results.csv"), [*filter(None, map(score, SEEDS))]
        )
