"""Which policies the kernels are meant for, and keeping the optimizers on the weights in use."""

from typing import Any

from sb3_vac.policies import TabularPolicy
from sb3_vac.policies.base import VACPolicy
from sb3_vac.policies.inference import only_flattens

_MOST_CPU_WEIGHTS = 1_000_000


def is_faster_on_cpu(policy: VACPolicy) -> bool:
    """Whether compiled updates should beat autograd on a GPU."""
    weights = sum(weight.numel() for weight in policy.parameters())
    return weights < _MOST_CPU_WEIGHTS or isinstance(policy, TabularPolicy)


def looks_compilable(policy: VACPolicy) -> bool:
    """A plain MLP on a CPU. Nobody expects the kernels of a CNN, a GPU or the paper's appendix."""
    extractor = getattr(policy.critic, "features_extractor", None)
    plain = extractor is not None and only_flattens(extractor)
    return plain and policy.device.type == "cpu" and policy.formulation == "q"


def follow_assigned_weights(policy: VACPolicy) -> None:
    """Point the optimizers at weights that took the place of theirs, as in `load_state_dict(assign=True)`."""
    in_use = set(policy.parameters())
    for head in policy.trained_heads().values():
        groups, state = head.optimizer.param_groups, head.optimizer.state
        trained = [weight for group in groups for weight in group["params"]]
        lost = [weight for weight in trained if weight not in in_use]
        if not lost:
            continue
        weights = list(head.parameters())
        if [weight.shape for weight in weights] != [weight.shape for weight in trained] or len(groups) > 1:
            if set(weights).isdisjoint(trained):
                raise ValueError(
                    "The policy's weights were replaced, and an optimizer still trains the old ones. Give it "
                    "a new optimizer, or use load_state_dict without assign=True."
                )
            continue
        groups[0]["params"] = weights
        moved: Any = {new: state[old] for old, new in zip(trained, weights, strict=True) if old in state}
        state.clear()
        state.update(moved)
