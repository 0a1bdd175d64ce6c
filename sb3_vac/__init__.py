"""Variational Actor-Critic (Zhu and Ying, arXiv 2108.01215) for Stable-Baselines3."""

from importlib import import_module
from typing import TYPE_CHECKING

import vac_envs  # noqa: F401  (registers vac/Circle-v0 and vac/Grid-v0)

if TYPE_CHECKING:
    from sb3_vac.baselines import NPG, DiscreteSAC
    from sb3_vac.common.masks import evaluate_policy
    from sb3_vac.replay import BFFReplayBuffer
    from sb3_vac.vac import VAC

__version__ = "0.5.1"
__all__ = ["NPG", "VAC", "BFFReplayBuffer", "DiscreteSAC", "evaluate_policy"]

# Resolved on first use, so that `sb3_vac.finite` and the command line start without torch.
_HOMES = {
    "VAC": "vac",
    "BFFReplayBuffer": "replay",
    "DiscreteSAC": "baselines",
    "NPG": "baselines",
    "evaluate_policy": "common.masks",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
