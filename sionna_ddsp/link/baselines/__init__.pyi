from .idd import DetectorWithDecoder as DetectorWithDecoder
from .pipelines import lmmse_equalizer as lmmse_equalizer
from .pipelines import lmmse_estimator as lmmse_estimator
from .pipelines import ls_estimator as ls_estimator
from .practical import PracticalReceiver as PracticalReceiver
