from .channel.amplifier import PowerAmplifier as PowerAmplifier
from .channel.hst import HSTChannel as HSTChannel
from .channel.ici import ICIChannel as ICIChannel
from .channel.paper import PaperChannel as PaperChannel
from .channel.path_list import PathListChannel as PathListChannel
from .channel.phase_noise import PhaseNoise as PhaseNoise
from .coding.decoder import LayeredLDPCDecoder as LayeredLDPCDecoder
from .core.grid import DDGrid as DDGrid
from .core.paths import Paths as Paths
from .core.pilot import DDPilot as DDPilot
from .equalization.canceller import DDPilotCanceller as DDPilotCanceller
from .equalization.cg import CGEqualizer as CGEqualizer
from .equalization.despreader import Despreader as Despreader
from .equalization.detector import ICIDetector as ICIDetector
from .equalization.full_mmse import FullMMSEEqualizer as FullMMSEEqualizer
from .equalization.imfc import IMFCEqualizer as IMFCEqualizer
from .equalization.single_tap import SingleTapEqualizer as SingleTapEqualizer
from .estimation.fractional import FractionalDDEstimator as FractionalDDEstimator
from .estimation.threshold import ThresholdEstimator as ThresholdEstimator
from .mapping import DDPilotMapper as DDPilotMapper
from .nr.receiver import PUSCHReceiver as PUSCHReceiver
from .receiver.layer import IterativeReceiver as IterativeReceiver

__version__: str
