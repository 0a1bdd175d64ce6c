"""Loading the kernels before the env starts. A machine must not wait for its action while they compile."""

from copy import deepcopy

import numpy as np

from sb3_vac.common.buffers import BufferRecipe, stored_observations
from sb3_vac.common.sampling import Sampler
from sb3_vac.inputs.spaces import Observations, map_observations, parts_of
from sb3_vac.inputs.spaces.actions import bounds
from sb3_vac.policies.base import VACPolicy
from sb3_vac.replay.experience import BufferReader
from sb3_vac.replay.storage import Rows
from sb3_vac.updates.compiled.eligibility import compiled_updater
from sb3_vac.updates.minibatch import Coefficients

_REHEARSED: set[str] = set()
_MOST_ENTRIES = 1_000_000  # of a policy. A larger one is slow to copy, and takes long over any update.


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
