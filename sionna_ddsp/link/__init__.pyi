from .choice import ReceiverChoice as ReceiverChoice
from .model import Link as Link
from .protocol import Channel as Channel
from .protocol import Impairment as Impairment
from .protocol import LinkSettings as LinkSettings
from .protocol import Receiver as Receiver
from .receivers import RECEIVERS as RECEIVERS
