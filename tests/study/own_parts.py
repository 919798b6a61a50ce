"""The user's parts of the stored fixtures. Format 2 knows `build` by its text, so leave that be."""

import sionna_ddsp as ddsp
from sionna_ddsp.link import Receiver


def build(link):
    receive = ddsp.IterativeReceiver(link.grid, link.settings.num_bits_per_symbol)
    return lambda y, no: (receive(y, no), None)


MINE = Receiver("mine", build)
