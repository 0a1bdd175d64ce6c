"""A policy as one C99 header. This gathers its numbers, and `templates/policy.h` holds the code."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import jinja2
import numpy as np
import torch as th
from gymnasium import spaces
from numpy.typing import ArrayLike
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.vec_env import VecNormalize
from torch import nn

from sb3_vac.inputs.spaces import Categories, parts_of
from sb3_vac.kernels.layers import CONSTANT_INPUT
from sb3_vac.policies.base import VACPolicy
from sb3_vac.policies.composite import JointActions, MixedActions
from sb3_vac.policies.encoding import ONE_HOT
from sb3_vac.policies.inference import only_flattens
from sb3_vac.policies.layers import Combinations, LinearWithConstant, Network
from sb3_vac.policies.normalization import LIMIT
from sb3_vac.policies.tabular import StateTable

# In terms of the input `v`, and of the module `m`.
_ACTIVATIONS: dict[type, str] = {
    nn.Identity: "v",
    nn.ReLU: "v > 0.0f ? v : 0.0f",
    nn.LeakyReLU: "v > 0.0f ? v : {m.negative_slope:e}f * v",
    nn.ELU: "v > 0.0f ? v : {m.alpha:e}f * expm1f(v)",
    nn.Tanh: "tanhf(v)",
    nn.Sigmoid: "1.0f / (1.0f + expf(-v))",
    nn.SiLU: "v / (1.0f + expf(-v))",
    nn.GELU: "0.5f * v * (1.0f + erff(0.70710678f * v))",
    nn.Softplus: "v > 20.0f ? v : log1pf(expf(v))",
    nn.Mish: "v * tanhf(v > 20.0f ? v : log1pf(expf(v)))",
}
_REFUSAL = "A C header holds an MLP or a table, and this policy has {}. Export it as .onnx."


class _Layer(NamedTuple):
    kind: str  # "linear", "layer_norm", or an activation's expression
    row: int  # which of the two scratch rows it leaves its result in
    inputs: int
    outputs: int
    eps: float = 0.0


class _Entries(NamedTuple):
    """For each entry of a raw observation."""

    sizes: list[int]  # of a discrete one, and else 0
    firsts: list[float]  # its first value, or what is subtracted from it
    scales: list[float]
    limits: list[float]


@dataclass
class _Head:
    centers: np.ndarray  # of each entry of an action, with `radii` its map to [-1, 1]
    radii: np.ndarray
    sizes: list[int] = field(default_factory=list)  # of the discrete dimensions
    places: list[int] = field(default_factory=list)  # of those among the entries
    values: list[float] = field(default_factory=list)  # of each choice
    labels: list[float] = field(default_factory=list)  # to answer with instead
    combinations: int = 0  # if the actor has an output for each
    continuous: list[int] = field(default_factory=list)  # the places of the continuous entries
    lows: list[float] = field(default_factory=list)
    highs: list[float] = field(default_factory=list)


def render_header(
    policy: VACPolicy,
    name: str,
    *,
    masked: bool,
    normalizer: VecNormalize | None,
    metadata: Mapping[str, object],
    fills: tuple[np.ndarray, np.ndarray] | None,
    labels: list[list[float]] | None,
) -> str:
    """The header's text, in which every name begins with `name`. See `export_policy` for the rest."""
    if not policy.acts_by_its_actor():
        raise ValueError(_REFUSAL.format("methods or hooks of its own"))
    prefix = re.sub(r"\W", "_", name, flags=re.ASCII)
    prefix = prefix if prefix[:1].isalpha() else f"policy{prefix}"
    memory, head = policy.memory, _head(policy)
    space = policy.observation_space if memory is None else memory.observation_space
    head.labels = [float(label) for each in labels or () for label in each]
    entries, table = _entries(policy, space, normalizer), None
    layers: list[_Layer] = []
    arrays: dict[str, np.ndarray | list[float]] = {}
    if type(policy.actor) is StateTable:
        table = _numbers(policy.actor.table).ravel()
    else:
        layers, arrays = _layers(policy)
        arrays |= _feature_scaling(policy) | {"raw_scales": entries.scales, "raw_limits": entries.limits}
    shown = {"observations": str(space), "actions": str(policy.action_space), **metadata}
    return _TEMPLATES.get_template("policy.h").render(
        p=prefix,
        P=prefix.upper(),
        described=shown,
        mask_size=policy.actions.mask_width * masked,
        widest=max((max(layer.inputs, layer.outputs) for layer in layers), default=0),
        **{"entries": entries, "layers": layers, "arrays": arrays, "table": table},
        **{"head": head, "memory": memory, "fills": fills},
    )


def _numbers(tensor: th.Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def _entries(policy: VACPolicy, space: spaces.Space, normalizer: VecNormalize | None) -> _Entries:
    moments = normalizer.obs_rms if normalizer is not None and normalizer.norm_obs else {}
    by_key = moments if isinstance(moments, dict) else {None: moments}
    entries, column = _Entries([], [], [], []), 0
    for key, part in parts_of(space).items():
        width = spaces.flatdim(part)
        sizes: np.ndarray = np.zeros(width, int)
        first: ArrayLike = 0.0
        scale, limit = np.ones(width), np.inf
        if isinstance(part, ONE_HOT) or type(policy.actor) is StateTable:
            sizes, first = Categories(part).sizes, Categories(part).starts
        elif normalizer is not None and key in by_key:
            first, limit = by_key[key].mean, normalizer.clip_obs  # type: ignore[index]
            scale = (by_key[key].var + normalizer.epsilon) ** -0.5  # type: ignore[index]
        elif policy.memory is not None:
            first = policy.memory.origin[column : column + width]
        elif policy.normalize_images and is_image_space(part):
            scale /= 255
        entries.sizes.extend(sizes.tolist())
        for values, new in ((entries.firsts, first), (entries.scales, scale), (entries.limits, limit)):
            values.extend(np.resize(new, len(sizes)).tolist())
        column += width
    return entries


def _feature_scaling(policy: VACPolicy) -> dict[str, np.ndarray]:
    scalers, columns = {} if policy.normalizer is None else policy.normalizer.by_key, []
    for key, part in parts_of(policy.observation_space).items():
        figures = np.tile([[0.0], [1.0], [np.inf]], spaces.flatdim(part))
        if key in scalers and scalers[key].fitted:
            figures[0], figures[1] = (
                _numbers(scalers[key].shift).ravel(),
                _numbers(scalers[key].scale).ravel(),
            )
            figures[2] = LIMIT
        columns.append(figures)
    return dict(zip(("shifts", "scales", "limits"), np.hstack(columns), strict=True))


def _layers(policy: VACPolicy) -> tuple[list[_Layer], dict[str, np.ndarray | list[float]]]:
    actor = policy.actor
    if type(actor) is not Network:
        raise ValueError(_REFUSAL.format(f"an actor of the class {type(actor).__name__}"))
    if not only_flattens(extractor := actor.features_extractor or policy.critic.features_extractor):  # type: ignore[arg-type]
        raise ValueError(_REFUSAL.format(f"the features extractor {type(extractor).__name__}"))
    layers: list[_Layer] = []
    arrays: dict[str, np.ndarray | list[float]] = {}
    row = width = 0
    for module, following in zip(actor.layers, [*list(actor.layers)[1:], None], strict=True):
        if type(module) in _ACTIVATIONS:
            layers.append(_Layer(_ACTIVATIONS[type(module)].format(m=module), row, width, width))
        elif type(module) in (nn.Linear, LinearWithConstant, nn.LayerNorm):
            weight, bias = _numbers(module.weight), _numbers(module.bias)  # type: ignore[arg-type]
            if type(module) is LinearWithConstant:
                weight, bias = weight[:, :-1], bias + CONSTANT_INPUT * weight[:, -1]
            if isinstance(following, Combinations):  # it is linear too
                weight, bias = following.forward(weight.T).T, following.forward(bias[None])[0]
            if isinstance(module, nn.LayerNorm):
                layers.append(_Layer("layer_norm", row, width, width, module.eps))
            else:
                row, width = 1 - row, len(bias)
                layers.append(_Layer("linear", row, weight.shape[1], width))
            arrays |= {f"weight{len(layers)}": weight.ravel(), f"bias{len(layers)}": bias}
        elif type(module) is not Combinations:
            raise ValueError(_REFUSAL.format(f"a layer of the class {type(module).__name__}"))
    return layers, arrays


def _head(policy: VACPolicy) -> _Head:
    actions = policy.actions
    if actions.discrete:
        choices, is_choice = actions, np.ones(len(actions.sizes), bool)
        low, high = actions.starts, actions.starts + actions.sizes - 1
    else:
        low, high = (bound.ravel().astype(float) for bound in (actions.space.low, actions.space.high))
        choices = actions.choices if isinstance(actions, MixedActions) else None
        is_choice = np.zeros(len(low), bool) if choices is None else actions.space.is_choice
    head = _Head((low + high) / 2, (high - low) / 2, continuous=np.flatnonzero(~is_choice).tolist())
    head.lows, head.highs = low[~is_choice].tolist(), high[~is_choice].tolist()
    if choices is not None:
        head.sizes, head.places = choices.sizes.tolist(), np.flatnonzero(is_choice).tolist()
        head.values = [
            float(start + k) for start, n in zip(choices.starts, head.sizes, strict=True) for k in range(n)
        ]
        head.combinations = actions.joint.width if isinstance(actions, JointActions) else 0
    return head


def _literal(value: float | np.generic) -> str:
    if isinstance(value, int | np.integer):
        return str(value)
    if np.isnan(value):
        raise ValueError("The policy holds a NaN, so it cannot be exported. Load an earlier checkpoint.")
    with np.errstate(over="ignore"):
        single = np.float32(value)
    if np.isinf(single):
        return "INFINITY" if single > 0 else "-INFINITY"
    return np.format_float_scientific(single, trim="0") + "f"


def _comment(value: object) -> str:
    """As JSON in which nothing can end the comment, or be read as a trigraph."""
    return json.dumps(value).replace("*", r"\u002a").replace("?", r"\u003f")


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("sb3_vac"),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters |= {"literal": _literal, "comment": _comment}
