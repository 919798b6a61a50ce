"""The practical receiver on links that it was not tuned on."""

from collections.abc import Iterator

import numpy as np

from experiments import stored
from experiments.tables import number, table

HEAD = "Links", "Count", "Sionna's LS", "`practical`", "True channels", "Behind LS", "Overconfident"


def tables() -> Iterator[tuple[str, str]]:
    cells = []
    for impaired, label in enumerate(("White noise alone", "Random impairments and neighbours")):
        rows = stored.read("practical", impaired=impaired)
        sionna, ours, true, scaled = (
            np.array([row[key] for row in rows])
            for key in ("sionna", "practical", "true", "practical_scaled")
        )
        means = (number(x.mean(), 2) for x in (sionna, ours, true))
        faults = np.sum(ours < sionna - 0.01), np.sum(scaled > ours + 0.02)
        cells.append([label, len(rows), *means, *faults])
    yield "practical", table(HEAD, cells)
