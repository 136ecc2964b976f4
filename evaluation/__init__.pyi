from .comparison import Comparison as Comparison
from .comparison import compare as compare
from .measuring import evaluate as evaluate
from .results import Estimate as Estimate
from .results import Result as Result
from .results import SourceResult as SourceResult
from .results import UntrustedRunWarning as UntrustedRunWarning
from .training.trainer import train as train
