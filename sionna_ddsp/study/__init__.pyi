from .results import Results as Results
from .runner import run as run
from .scenario import Scenario as Scenario
