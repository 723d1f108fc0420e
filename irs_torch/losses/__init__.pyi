from .bounds.conditional import ConditionalBound as ConditionalBound
from .bounds.density import fisher_density as fisher_density
from .bounds.paper import Bound as Bound
from .bounds.paper import bayesian_crb as bayesian_crb
from .bounds.paper import hybrid_crb as hybrid_crb
from .channel import ChannelLoss as ChannelLoss
from .cramer_rao import CramerRaoLoss as CramerRaoLoss
from .hybrid import HybridLoss as HybridLoss
