"""Write a policy as ONNX, a torch program or a C header, which need nothing of this package to run."""

import io
import json
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import VecNormalize
from torch import nn

from sb3_vac.inputs.checks import import_extra
from sb3_vac.inputs.spaces import Observations, parts_of
from sb3_vac.inputs.spaces.actions import split_actions
from sb3_vac.inputs.spaces.nested import walk
from sb3_vac.policies.base import VACPolicy
from sb3_vac.policies.c_header import render_header
from sb3_vac.policies.encoding import torch_encode
from sb3_vac.saving.atomic import replacing

if TYPE_CHECKING:
    from onnx import ModelProto

FORMAT_VERSION = 1
METADATA_KEY = "sb3_vac"
SUFFIXES = (".onnx", ".pt2", ".h")


def _torch_dtype(space: spaces.Space) -> th.dtype:
    # By name: torch 2.8 cannot export a graph with a tensor that was made only for its dtype.
    return getattr(th, np.dtype(space.dtype).name)


def _float_dtype(space: spaces.Space) -> th.dtype:
    """Many small runtimes have no float64, so only a space that has it gets it."""
    return th.float64 if np.dtype(space.dtype).itemsize > 4 else th.float32


class _Standardize(nn.Module):
    """`VecNormalize.normalize_obs` for one part of the observation."""

    mean: th.Tensor
    deviation: th.Tensor

    def __init__(self, moments: RunningMeanStd, normalizer: VecNormalize, dtype: th.dtype) -> None:
        super().__init__()
        self.register_buffer("mean", th.tensor(moments.mean, dtype=dtype))
        self.register_buffer("deviation", th.tensor(np.sqrt(moments.var + normalizer.epsilon), dtype=dtype))
        self.limit = float(normalizer.clip_obs)

    def forward(self, values: th.Tensor) -> th.Tensor:
        return (
            ((values.to(self.mean.dtype) - self.mean) / self.deviation).float().clamp(-self.limit, self.limit)
        )


class _Impute(nn.Module):
    """Puts `fills[i]` in entry i where entry `sources[i]` is NaN, and 0 for any other NaN."""

    fills: th.Tensor
    sources: th.Tensor

    def __init__(self, fills: np.ndarray, sources: np.ndarray) -> None:
        super().__init__()
        self.register_buffer("fills", th.tensor(fills))
        self.register_buffer("sources", th.tensor(sources))

    def forward(self, rows: th.Tensor) -> th.Tensor:
        return th.where(
            rows.index_select(1, self.sources).isnan(), self.fills, rows.masked_fill(rows.isnan(), 0)
        )


class _Label(nn.Module):
    """Replaces each dimension's choice with the number that it stands for."""

    labels: th.Tensor
    shifts: th.Tensor

    def __init__(self, labels: list[list[object]], space: spaces.Space) -> None:
        super().__init__()
        firsts = np.cumsum([0, *map(len, labels[:-1])])
        self.register_buffer("labels", th.tensor([label for each in labels for label in each]))
        self.register_buffer("shifts", th.tensor(firsts - np.ravel(getattr(space, "start", 0))))

    def forward(self, actions: th.Tensor) -> th.Tensor:
        return self.labels[actions + self.shifts]


class _Program(nn.Module):
    """`predict(deterministic=True)` on tensors."""

    center: th.Tensor
    radius: th.Tensor
    low: th.Tensor
    high: th.Tensor

    def __init__(self, policy: VACPolicy, normalizer: VecNormalize | None, fills: Any, labels: Any) -> None:
        super().__init__()
        self.policy = policy
        self.impute = nn.Identity() if fills is None else _Impute(*fills)
        self.label = nn.Identity() if labels is None else _Label(labels, policy.actions.space)
        moments: Any = normalizer.obs_rms if normalizer is not None and normalizer.norm_obs else {}
        moments = moments if isinstance(moments, dict) else {None: moments}
        self.standardized = list(moments)
        parts = parts_of(_input_space(policy, normalizer))
        self.standardizers = nn.ModuleList(
            _Standardize(each, normalizer, _float_dtype(parts[key]))  # type: ignore[arg-type]
            for key, each in moments.items()
        )
        space = policy.actions.space
        self.action_shape, self.action_dtype = tuple(space.shape or ()), _torch_dtype(space)
        if isinstance(space, spaces.Box):
            low, high = (th.tensor(bound.ravel(), dtype=th.float64) for bound in (space.low, space.high))
            for name, values in {
                "low": low,
                "high": high,
                "center": low / 2 + high / 2,
                "radius": high / 2 - low / 2,
            }.items():
                self.register_buffer(name, values.to(_float_dtype(space)))

    def forward(self, observations: Observations, *more: th.Tensor) -> Any:
        """`more` are the state, if the policy has history, and the masks, if it is to take them."""
        policy, memory, observations = self.policy, self.policy.memory, self.impute(observations)
        action_masks = more[-1] if len(more) > (memory is not None) else None
        for key, standardize in zip(self.standardized, self.standardizers, strict=True):
            observations = (
                standardize(observations)
                if key is None
                else observations | {key: standardize(observations[key])}
            )
        if memory is not None:
            stack = memory.stack(torch_encode(observations, memory.observation_space, memory.origin), more[0])
            observations = memory.features(stack)
        stored = policy.actions.choose(policy.actor(policy.actor_features(observations)), True, action_masks)
        actions = self.label(stored)
        if not policy.actions.discrete:
            actions = self.center + self.radius * actions.to(self.center.dtype)
            actions = th.minimum(th.maximum(actions, self.low), self.high)
        if policy.action_space is policy.actions.space:
            actions = actions.to(self.action_dtype).reshape(-1, *self.action_shape)
        else:
            actions = split_actions(actions, policy.action_space, _as_part)
        return actions if memory is None else (actions, memory.advance(stack, stored))


def _as_part(values: th.Tensor, part: spaces.Space) -> th.Tensor:
    rounds = values.is_floating_point() and not isinstance(part, spaces.Box)
    return (values.round() if rounds else values).to(_torch_dtype(part))


def check_target(path: str | os.PathLike[str]) -> Path:
    target = Path(path).expanduser()
    if target.suffix.lower() not in SUFFIXES:
        raise ValueError(f"The name {target} must end in .onnx, in .pt2 for a torch program, or in .h for C.")
    if target.suffix.lower() == ".onnx":
        for module in ("onnx", "onnxscript"):
            import_extra(module, "onnx", "Writing ONNX")
    return target


def export_policy(
    policy: VACPolicy,
    path: str | os.PathLike[str],
    masked: bool,
    normalizer: VecNormalize | None,
    metadata: dict[str, object],
    fills: tuple[np.ndarray, np.ndarray] | None = None,
    labels: list[list[Any]] | None = None,
) -> None:
    """Trace the policy and write it.

    :param metadata: plain data to store in the file, as JSON
    :param fills: what stands in for NaN among the observations; see `_Impute`
    :param labels: for each dimension of a discrete action, the numbers to answer with
    """
    target = check_target(path)
    if masked and not policy.actions.mask_width:
        raise ValueError("action_masks needs a discrete action space. Leave it out for Box actions.")
    space = _input_space(policy, normalizer)
    if target.suffix.lower() == ".h":
        header = render_header(
            policy,
            target.stem,
            masked=masked,
            normalizer=normalizer,
            metadata=metadata,
            fills=fills,
            labels=labels,
        )
        target.parent.mkdir(parents=True, exist_ok=True)
        with replacing(target) as partial:
            partial.write_text(header, encoding="ascii")
        return
    # Three rows, since tracing takes a size of 0 or 1 to be fixed.
    parts = {key: _example(part) for key, part in parts_of(space).items()}
    batch = {0: th.export.Dim("batch")}
    inputs: list[Any] = [parts.get(None, parts)]
    shapes: list[Any] = [batch if None in parts else dict.fromkeys(parts, batch)]
    names = ["observations" if key is None else f"observations/{key}" for key in parts]
    outputs = ["/".join(map(str, ("actions", *path))) for path, _ in walk(policy.action_space)]
    if policy.memory is not None:
        inputs.append(th.from_numpy(policy.memory.start(3)))
        shapes.append(batch)
        names.append("state")
        outputs.append("next_state")
        metadata = metadata | {"state_shape": policy.memory.shape}
    if masked:
        inputs.append(th.ones(3, policy.actions.mask_width, dtype=th.bool))
        shapes.append(batch)
        names.append("action_masks")
    if shapes[1:]:
        shapes[1:] = [tuple(shapes[1:])]  # as `forward` takes them

    program = _Program(deepcopy(policy).cpu(), normalizer, fills, labels).eval().requires_grad_(False)
    described = json.dumps({"format_version": FORMAT_VERSION, "inputs": names, **metadata})
    target.parent.mkdir(parents=True, exist_ok=True)
    with _quietly(), replacing(target) as partial:
        traced = th.export.export(program, tuple(inputs), dynamic_shapes=tuple(shapes), strict=False)
        for node in traced.graph.nodes:  # these name folders of the machine that made the file
            node.meta.pop("stack_trace", None)
        if target.suffix.lower() == ".pt2":
            packed = io.BytesIO()  # torch's writer aborts the process if its file fails
            th.export.save(traced, packed, extra_files={METADATA_KEY: described})
            partial.write_bytes(packed.getbuffer())
        else:
            converted = th.onnx.export(
                traced,
                input_names=names,
                output_names=outputs,
                dynamic_shapes=tuple(shapes),
                dynamo=True,
                verbose=False,
            )
            assert converted is not None
            converted.model.metadata_props[METADATA_KEY] = described
            partial.write_bytes(_for_the_oldest_runtime(converted.model_proto))


def _for_the_oldest_runtime(model: "ModelProto") -> bytes:
    """The exporter asks for the newest format, only to describe each node's origin in it."""
    import onnx

    for part in (
        model.graph,
        *model.graph.node,
        *model.graph.input,
        *model.graph.output,
        *model.graph.value_info,
    ):
        part.ClearField("metadata_props")
    model.ir_version = onnx.helper.find_min_ir_version_for(model.opset_import, ignore_unknown=True)
    return model.SerializeToString()


def _input_space(policy: VACPolicy, normalizer: VecNormalize | None) -> spaces.Space:
    if policy.memory is not None:
        return policy.memory.observation_space
    if normalizer is None or not normalizer.norm_obs:
        return policy.observation_space
    # VecNormalize declares images as floats; the env inside it knows what they are.
    space = (vars(normalizer).get("venv") or normalizer).observation_space
    given, needed = (
        {key: part.shape for key, part in parts_of(each).items()}
        for each in (space, policy.observation_space)
    )
    if given != needed:
        raise ValueError(
            f"VecNormalize's statistics are for {space}, but the policy takes {policy.observation_space}. "
            "Use the model's own statistics, and make VecNormalize the outermost wrapper."
        )
    return space


def _example(space: spaces.Space) -> th.Tensor:
    first = np.broadcast_to(getattr(space, "start", 0), (3, *(space.shape or ())))
    return th.tensor(first.astype(space.dtype))


@contextmanager
def _quietly() -> Iterator[None]:
    """The exporters remark on their own internals, and on torchvision's absence."""
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)
