"""Which policies the kernels are meant for, and which changes to a policy call for another updater."""

from itertools import chain
from operator import attrgetter
from typing import Any

from sb3_vac.policies import TabularPolicy
from sb3_vac.policies.base import VACPolicy
from sb3_vac.policies.hooks import module_hooks, optimizer_hooks, weight_hooks
from sb3_vac.policies.inference import only_flattens

_MOST_CPU_WEIGHTS = 1_000_000
_WEIGHT_STATE = attrgetter("requires_grad", "_backward_hooks", "_post_accumulate_grad_hooks")


def is_faster_on_cpu(policy: VACPolicy) -> bool:
    """Whether compiled updates should beat autograd on a GPU."""
    weights = sum(weight.numel() for weight in policy.parameters())
    return weights < _MOST_CPU_WEIGHTS or isinstance(policy, TabularPolicy)


def looks_compilable(policy: VACPolicy) -> bool:
    """A plain MLP on a CPU. Nobody expects the kernels of a CNN, a GPU or the paper's appendix."""
    extractor = getattr(policy.critic, "features_extractor", None)
    plain = extractor is not None and only_flattens(extractor)
    return plain and policy.device.type == "cpu" and policy.formulation == "q"


class PolicySnapshot:
    """A policy as it was when its updater was made."""

    def __init__(self, policy: VACPolicy, compiled: bool) -> None:
        modules = list(policy.modules())
        self._layers = (modules, repr(policy)) if compiled else None
        self._tables = [module._parameters.values() for module in modules if module._parameters]
        self._weights = list(policy.parameters())  # held, so that no other object can take their ids
        self._hooks = [hooks for module in modules for hooks in module_hooks(module)]
        self._hooks += [hooks for weight in self._weights for hooks in weight_hooks(weight)]
        for head in policy.trained_heads().values():
            self._hooks += optimizer_hooks(head.optimizer)
        self._seen = self._look(policy)

    def _look(self, policy: VACPolicy) -> tuple[Any, ...]:
        optimizers = [head.optimizer for head in policy.trained_heads().values()]
        ids = list(map(id, chain.from_iterable(self._tables)))
        return policy, optimizers, any(self._hooks), ids, list(map(_WEIGHT_STATE, self._weights))

    def changed(self, policy: VACPolicy) -> bool:
        """In what callbacks are apt to change in mid-run. Cheap enough for every `train()`."""
        return self._look(policy) != self._seen

    def has_compiled_layers(self, policy: VACPolicy) -> bool:
        """Whether a compiled updater was made for these very layers, with the same options."""
        return self._layers == (list(policy.modules()), repr(policy))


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
