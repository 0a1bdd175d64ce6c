"""The algorithms that VAC is compared with and that Stable-Baselines3 lacks."""

from sb3_vac.baselines.discrete_sac import DiscreteSAC
from sb3_vac.baselines.npg import NPG

__all__ = ["NPG", "DiscreteSAC"]
