from .blocks import Block as Block
from .decoding import decode as decode
from .recorder import record as record
