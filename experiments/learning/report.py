"""The BER before and after learning."""

from collections.abc import Iterator

from experiments import stored
from experiments.tables import table


def tables() -> Iterator[tuple[str, str]]:
    rows = stored.read("learning")
    head = (
        f"{when}: {stored.select(rows, when=when)[0]['pilot_share']:.0%} of the power in the pilot"
        for when in stored.values(rows, "when")
    )
    cells = (
        [name.capitalize()]
        + [f"{row['ber']:.4f} ± {row['error']:.4f}" for row in stored.select(rows, equalizer=name)]
        for name in stored.values(rows, "equalizer")
    )
    yield "learning", table(["IMFC", *head], cells)
