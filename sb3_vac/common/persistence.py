"""Saving and loading a model, its parameters and its replay buffer."""

import inspect
import warnings
from collections.abc import Iterable
from copy import deepcopy
from typing import Any, TypeVar

import numpy as np
import torch as th
from stable_baselines3.common.type_aliases import GymEnv
from stable_baselines3.common.vec_env import VecNormalize

import sb3_vac
from sb3_vac.common.algorithm import ActorCriticAlgorithm
from sb3_vac.common.collection import scaled_parts
from sb3_vac.saving.models import (
    File,
    check_saved_by,
    file_of_kind,
    is_legacy,
    names_of_format,
    read_parameters,
    saved_attributes,
    saving,
)

SelfPersistent = TypeVar("SelfPersistent", bound="PersistentAlgorithm")
# What `VecNormalize` needs to scale observations and rewards.
_STATISTICS = (
    "obs_rms",
    "ret_rms",
    "norm_obs",
    "norm_obs_keys",
    "norm_reward",
    "clip_obs",
    "clip_reward",
    "epsilon",
)


class PersistentAlgorithm(ActorCriticAlgorithm):
    """SB3's methods for files. A failure leaves the earlier file, and the model, as they were."""

    sb3_vac_version: str | None = None
    """The release that saved the model, from 0.3.0 on."""
    _saved_with_vec_normalize = False
    _saved_statistics: dict[str, object] | None = None

    @property
    def learned_with_vec_normalize(self) -> bool:
        """Whether the policy takes observations that `VecNormalize` has scaled."""
        return self._saved_with_vec_normalize or bool(scaled_parts(self._vec_normalize_env))

    def vec_normalize(self) -> VecNormalize | None:
        """What turns raw observations into the policy's: the env's `VecNormalize`, or a saved one."""
        if self._vec_normalize_env is not None or not self._saved_with_vec_normalize:
            return self._vec_normalize_env
        if self._saved_statistics is None:
            raise ValueError(
                "The model learned under VecNormalize, and its file does not hold those statistics. Load it "
                "with that env: VAC.load(path, env=VecNormalize.load(statistics, env))."
            )
        saved = object.__new__(VecNormalize)
        vars(saved).update(self._saved_statistics)
        return saved

    def save(
        self, path: File, exclude: Iterable[str] | None = None, include: Iterable[str] | None = None
    ) -> None:
        """SB3's, but an earlier file is replaced only once the new one is whole."""
        # Neither the env nor the buffer is saved, and deployment needs to know these of them.
        self._saved_with_masks = self.learned_with_masks
        self._saved_with_vec_normalize = self.learned_with_vec_normalize
        if scaled_parts(env := self._vec_normalize_env):
            assert env is not None
            statistics = {name: deepcopy(getattr(env, name)) for name in _STATISTICS}
            self._saved_statistics = statistics | {"observation_space": env.venv.observation_space}
        self.sb3_vac_version = sb3_vac.__version__
        with saving(path, "zip") as file:
            super().save(file, exclude, include)

    @classmethod
    def load(
        cls: type[SelfPersistent],
        path: File,
        env: GymEnv | None = None,
        device: th.device | str = "auto",
        custom_objects: dict[str, Any] | None = None,
        print_system_info: bool = False,
        force_reset: bool = True,
        **kwargs: Any,
    ) -> SelfPersistent:
        """SB3's `load`. Settings in `kwargs` count as given, and the defaults follow them."""
        path = file_of_kind(path, "zip")
        check_saved_by(cls._algorithm, saved := saved_attributes(path))
        for name, absent in (("history", 0), ("formulation", "q")):
            if saved and name in kwargs and kwargs[name] != (stored := saved.get(name, absent)):
                raise ValueError(
                    f"{name} shapes the policy, and this one was saved with {stored!r}. Leave it out."
                )
        if saved.get("backend") == "compiled" and any(
            name.endswith("running_mean") for name in read_parameters(path)[0]["policy"]
        ):
            kwargs = {"backend": "auto"} | kwargs  # it was saved when batch norm had kernels
        # SB3 would put every saved tensor on the device, and some devices have no float64.
        arguments = cls._load_arguments(kwargs | {"device": device}, custom_objects or ())
        arguments["_auto_device"] = device == "auto"
        if is_legacy(saved):
            arguments["_old_weights"] = read_parameters(path)[0]["policy"]
        options = "cpu", custom_objects, print_system_info, force_reset
        with names_of_format(saved):
            try:
                model = super().load(path, env, *options, **arguments)
            except ValueError as error:
                if env is None or "spaces do not match" not in str(error):
                    raise
                arguments["n_envs"] = getattr(env, "num_envs", 1)
                model = super().load(path, None, *options, **arguments)
                model.set_env(env, force_reset)  # which knows when other bounds will do
                model.set_random_seed(model.seed)
        if model.seed is not None and model._clock.steps and "seed" not in kwargs:
            # The same seed again would bring back the episodes that the model began with.
            model.set_random_seed(
                int(np.random.SeedSequence([model.seed, model._clock.steps]).generate_state(1)[0] >> 1)
            )
        known = {*cls._declared, *inspect.signature(cls.__init__).parameters, "n_envs", "lr_schedule"}
        for name in kwargs.keys() - known:
            warnings.warn(
                f"{name} is not a setting of {cls.__name__}; it only became an attribute.", stacklevel=2
            )
        if "stats_window_size" in kwargs:
            model._stats_window_size = kwargs["stats_window_size"]
        return model

    def get_parameters(self) -> dict[str, dict]:
        """SB3's, and under "progress" what else training needs to go on from these weights."""
        return super().get_parameters() | {"progress": {name: getattr(self, name) for name in self._progress}}

    def set_parameters(
        self, load_path_or_dict: Any, exact_match: bool = True, device: th.device | str = "auto"
    ) -> None:
        """SB3's. The tensors are copied to the model's device. If they do not fit, nothing changes."""
        parameters, progress = read_parameters(load_path_or_dict)
        before = deepcopy(super().get_parameters())
        try:
            super().set_parameters(parameters, exact_match)
        except (RuntimeError, ValueError) as error:
            super().set_parameters(before)  # type: ignore[arg-type]
            raise ValueError(
                f"The parameters do not fit this model, which keeps its own. Open a saved model with "
                f"{type(self).__name__}.load, or build this one with the same policy_kwargs.\n{error}"
            ) from error
        vars(self).update({name: progress[name] for name in self._progress if name in progress})
        for optimizer in self._optimizers():
            for group in optimizer.param_groups:
                group["lr"] = float(group["lr"])

    def save_replay_buffer(self, path: File) -> None:
        """SB3's, but an earlier file is replaced only once the new one is whole."""
        with saving(path, "pkl") as file:
            super().save_replay_buffer(file)

    def load_replay_buffer(self, path: File, truncate_last_traj: bool = True) -> None:
        """Load a saved buffer. It then samples with this model's settings."""
        previous = self._buffer
        try:
            super().load_replay_buffer(file_of_kind(path, "pkl"), truncate_last_traj)
            self.replay_buffer = self.buffer_recipe().adopt(self._buffer, self._spaces_are_loose)
        except Exception:
            self.replay_buffer = previous
            raise
