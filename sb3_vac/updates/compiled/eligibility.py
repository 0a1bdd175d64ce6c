"""Which policies the kernels reproduce exactly, with which updater, and loading it ahead of time."""

from collections.abc import Callable
from copy import deepcopy

import numpy as np
import torch as th
from stable_baselines3.common.torch_layers import CombinedExtractor, FlattenExtractor
from torch import nn

from sb3_vac.common.buffers import BufferRecipe, Sampler, stored_observations
from sb3_vac.inputs.spaces import Observations, map_observations, parts_of
from sb3_vac.inputs.spaces.actions import bounds
from sb3_vac.policies import MlpPolicy, TabularPolicy
from sb3_vac.policies.actions import CategoricalActions, GaussianActions
from sb3_vac.policies.base import VACPolicy
from sb3_vac.policies.composite import MixedActions
from sb3_vac.policies.encoding import ONE_HOT, Lookup
from sb3_vac.policies.inference import module_hooks, optimizer_hooks, weight_hooks
from sb3_vac.policies.layers import Head, Network
from sb3_vac.policies.tabular import StateTable
from sb3_vac.replay.experience import BufferReader
from sb3_vac.replay.storage import Rows
from sb3_vac.updates.compiled.categorical import CategoricalUpdater
from sb3_vac.updates.compiled.feed import CompiledUpdater
from sb3_vac.updates.compiled.flat import LAYERS, is_covered
from sb3_vac.updates.compiled.gaussian import GaussianUpdater
from sb3_vac.updates.compiled.mixed import MixedUpdater
from sb3_vac.updates.compiled.tabular import TableUpdater
from sb3_vac.updates.minibatch import Coefficients

_UPDATERS: dict[type, Callable[[MlpPolicy], CompiledUpdater]] = {
    CategoricalActions: CategoricalUpdater,
    GaussianActions: GaussianUpdater,
    MixedActions: MixedUpdater,
}
_CONTAINERS = (Network, StateTable, Lookup, FlattenExtractor, CombinedExtractor, nn.ModuleDict, nn.Sequential)
_OPTIMIZER_OPTIONS = ("amsgrad", "maximize", "momentum", "differentiable")
# What autograd calls on a policy, and the kernels go around.
_BYPASSED = ("critic_features", "actor_features", "extract_features")

_REHEARSED: set[str] = set()
_MOST_ENTRIES = 1_000_000  # of a policy. A larger one is slow to copy, and takes long over any update.


def compiled_updater(policy: VACPolicy) -> CompiledUpdater:
    """For a policy that the kernels cover."""
    if isinstance(policy, TabularPolicy):
        return TableUpdater(policy)
    assert isinstance(policy, MlpPolicy)
    return _UPDATERS[type(policy.actions.joint)](policy)


def why_not_compiled(policy: VACPolicy, *more_heads: Head) -> str | None:
    """What the kernels lack for this policy, or None if they cover it."""
    base = next((kind for kind in (MlpPolicy, TabularPolicy) if isinstance(policy, kind)), None)
    if base is None:
        return f"the policy is a {type(policy).__name__}"
    for name in _BYPASSED:
        if getattr(type(policy), name) is not getattr(base, name) or name in vars(policy):
            return f"{type(policy).__name__} overrides {name}"
    if policy.formulation != "q":
        return "formulation is 'v'"
    if type(policy.actions.joint) not in _UPDATERS:
        return f"the action head is a {type(policy.actions).__name__}"
    heads = (*policy.critics, policy.actor, *more_heads)
    if obstacle := next(filter(None, map(_head_obstacle, heads)), None):
        return obstacle
    one_hot = all(isinstance(part, ONE_HOT) for part in parts_of(policy.observation_space).values())
    if getattr(policy.critic, "lookup", None) is not None and not one_hot:
        return "the observation mixes a very large Discrete with other spaces"
    return None


def _head_obstacle(head: Head) -> str | None:
    for module in head.modules():
        if (
            type(module) not in (*_CONTAINERS, nn.Flatten, *LAYERS)
            or getattr(module, "approximate", "none") != "none"
        ):
            return f"the network holds a {type(module).__name__}"
        if any(module_hooks(module)):
            return "a module has hooks"
    for parameter in head.parameters():
        if parameter.device.type != "cpu" or parameter.dtype != th.float32:
            return f"the weights are {parameter.dtype} on {parameter.device}"
        if not parameter.requires_grad:
            return "some weights are frozen"
        if any(weight_hooks(parameter)):
            return "a weight has hooks"
    if isinstance(head, Network) and not is_covered(head.layers):
        return "the layers were changed"
    return _optimizer_obstacle(head)


def _optimizer_obstacle(head: Head) -> str | None:
    optimizer, is_table = head.optimizer, isinstance(head, StateTable)
    classes = (th.optim.SGD,) if is_table else (th.optim.Adam, th.optim.AdamW)
    if type(optimizer) not in classes or len(optimizer.param_groups) != 1:
        return f"the optimizer is not a plain {' or '.join(kind.__name__ for kind in classes)}"
    group = optimizer.param_groups[0]
    if list(map(id, group["params"])) != list(map(id, head.parameters())):
        return "the optimizer trains other weights"
    if any(optimizer_hooks(optimizer)):
        return "the optimizer has hooks"
    options = _OPTIMIZER_OPTIONS + ("weight_decay",) * is_table
    return next((f"the optimizer uses {name}" for name in options if group.get(name)), None)


def rehearse(policy: VACPolicy, recipe: BufferRecipe, batch_size: int, c: Coefficients) -> None:
    """Train a copy of `policy` on made-up rows, once in a process for each kind of model."""
    kind = repr(
        (policy, recipe.stored_space, recipe.masked, recipe.settings["second_sample"], batch_size, c.natural)
    )
    if kind in _REHEARSED or sum(weight.numel() for weight in policy.parameters()) > _MOST_ENTRIES:
        return
    _REHEARSED.add(kind)
    policy, rng = deepcopy(policy), np.random.default_rng(0)
    policy.rng = rng
    recipe = recipe.for_rehearsal(policy.memory)
    count, head = 64 + 2 * (0 if policy.memory is None else policy.memory.length), policy.actions
    parts = {
        key: bounds(part)[0].clip(-1e6).astype(part.dtype)
        for key, part in parts_of(recipe.stored_space).items()
    }
    states: Observations = map_observations(
        lambda low: np.repeat(low[None], count, 0), parts.get(None, parts)
    )
    masks = np.ones((count, head.mask_width), bool) if recipe.masked else None
    rows = Rows(
        observations=states,
        next_observations=states,
        actions=head.to_stored(head.uniform(count, rng, None)),
        rewards=np.zeros(count),
        terminations=np.zeros(count, bool),
        truncations=np.zeros(count, bool),
        continues=np.ones(count, bool),
        action_masks=masks,
        next_action_masks=masks,
    )
    buffer = recipe.holding(rows)
    BufferReader().read(buffer, 0.5, buffer.n_envs)
    if policy.normalizer is not None:
        policy.normalizer.update(next(stored_observations(buffer)))
    sampler = Sampler(policy.observation_space, 1, rng)
    for batch in sampler.batches(buffer, 2, batch_size, recipe.settings, None):
        compiled_updater(policy).update(batch.in_terms_of(head), batch_size, c._replace(policy_delay=1))
