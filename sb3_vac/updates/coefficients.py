"""What an update is told, and what it reports."""

from typing import Annotated, NamedTuple

from sb3_vac.kernels.jit import Doubles

NOT_FINITE = (
    "The loss or its gradient is NaN or infinite, so training stopped before this update touched the "
    "weights. Lower the learning rate or beta, or scale down very large observations and rewards."
)
# With Box actions and conservatism=1, a squared distance of 1 from the logged action costs this many reward
# scales. It has to outweigh the critic's errors, which are as large as returns and not as single rewards.
PULL_TO_DATA = 500.0
# Beside amounts, a nat of a logged choice's surprise counts as this much squared distance.
NAT_AS_DISTANCE = 0.02


class Coefficients(NamedTuple):
    """The objective's settings, in the critic's units."""

    beta: float
    ent_coef: float
    bootstrap_grad_weight: float
    reward_factor: float  # turns a reward into the critic's units
    mode: int  # in `objective.RESIDUAL_MODES`; −1 for a function
    natural: bool
    pessimism: float = 0.0  # see `objective.pessimistic`
    conservatism: float = 0.0  # weight of `objective.data_penalty`
    reward_scale: float = 1.0
    tempered: bool = False  # see `objective.temper`
    policy_delay: int = 1  # critic steps for each of the actor's
    updates_done: int = 0

    def trains_actor(self, minibatch: int) -> bool:
        return (self.updates_done + minibatch + 1) % self.policy_delay == 0


# Kernels get the same as an array, with these indices.
CoefficientArray = Annotated[Doubles, "10"]
BETA, ENT_COEF, PHI, REWARD_FACTOR, MODE, NATURAL, PESSIMISM, CONSERVATISM, REWARD_SCALE, TEMPERED = range(10)
# Entries of the statistics array, which sums over minibatches.
OBJECTIVE, RESIDUAL, NEGATIVE_SHARE, ENTROPY, VALUE = range(5)
