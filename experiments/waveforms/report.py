"""OFDM against DFT-s-OFDM and OTFS."""

from collections.abc import Iterator

from experiments import stored
from experiments.stored import Row
from experiments.tables import gain, number, searched, table

STUDY = "waveforms/16qam"
NAMES = {"ofdm": "OFDM", "dft-s": "DFT-s-OFDM", "otfs": "OTFS"}
RATES = {"1/2": 8192, "7/8": 14336}


def needs(rate: str, waveform: str) -> Row:
    return stored.one(stored.read(STUDY, "required_snr"), info_bits=RATES[rate], waveform=waveform)


def tables() -> Iterator[tuple[str, str]]:
    cells = [[f"Rate {r}", *(searched(STUDY, needs(r, w)) for w in NAMES)] for r in RATES]
    papr = stored.read("waveforms/papr", modulation="16qam")
    cells.append(["PAPR", *(number(stored.one(papr, waveform=w)["papr_db"]) for w in NAMES)])
    yield "waveforms", table(["In dB", *NAMES.values()], cells)


def claims() -> Iterator[tuple[str, str]]:
    page = "docs/results/channels.md"
    for each in ("docs/results.md", page):
        yield each, f"OTFS needs {gain(needs('7/8', 'otfs'), needs('7/8', 'ofdm'))} dB less"
    yield page, f"OFDM needs {gain(needs('1/2', 'ofdm'), needs('1/2', 'otfs'))} dB less"
