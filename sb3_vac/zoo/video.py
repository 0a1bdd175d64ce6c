"""What we add to the Zoo's `enjoy`: a model's own statistics, action masks, and `--video`."""

import argparse
import sys
from collections import ChainMap
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import count
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np
from PIL import Image
from rl_zoo3 import ALGOS
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from sb3_vac.common.masks import MaskedModel, MaskTracker
from sb3_vac.inputs.checks import import_extra
from sb3_vac.saving.atomic import replacing
from sb3_vac.zoo.configs import OWN_ALGOS
from sb3_vac.zoo.hyperparams import model_class
from sb3_vac.zoo.normalization import load_statistics, normalize_and_stack, statistics_of
from sb3_vac.zoo.saving import swapped

AddFrame = Callable[[np.ndarray], None]
_CODECS = {".mp4": "libx264", ".mkv": "libx264", ".mov": "libx264", ".webm": "libvpx-vp9"}
_SUFFIXES = ", ".join([".gif", *_CODECS])
_FRAMES_A_SECOND = 30  # for an env that states no `render_fps`
_CANNOT_DRAW = "--video needs an env that draws with render_mode='rgb_array', which {} does not."


class Playback:
    """Stands in for three things that the script calls in turn: to find a model, make its env and load it."""

    def __init__(self, script: ModuleType) -> None:
        self._zoo_find, self._zoo_create = script.get_model_path, script.create_test_env
        loaders = {name: SimpleNamespace(load=partial(self.load, ALGOS[name])) for name in OWN_ALGOS}
        algorithms = ChainMap[str, Any](loaders, ALGOS)
        vars(script).update(get_model_path=self.find, create_test_env=self.create_env, ALGOS=algorithms)

    def find(self, exp_id: int, folder: str, algo: str, env_name: str, *args: object) -> tuple[str, str, str]:
        found = self._zoo_find(exp_id, folder, algo, env_name, *args)
        self._algo, self._statistics = algo, statistics_of(found[1], env_name)
        return found

    def create_env(self, env_id: str, stats_path: str | None, hyperparams: dict, **kwargs: object) -> VecEnv:
        normalize = None
        if hyperparams.get("normalize"):
            if self._statistics is None:
                raise ValueError(f"The run used VecNormalize, and {stats_path} holds no vecnormalize.pkl.")
            print(f"Loading running averages from {self._statistics}")
            normalize = partial(load_statistics, self._statistics, training=False)
        env = self._zoo_create(env_id, stats_path=None, hyperparams=hyperparams, **kwargs)
        self._env = MaskTracker(
            normalize_and_stack(env, model_class(self._algo), normalize, hyperparams.get("frame_stack"))
        )
        return self._env

    def load(self, algorithm: type[BaseAlgorithm], *args: Any, **kwargs: Any) -> Any:
        """The Zoo shrinks the buffer only for a fixed list of names."""
        return MaskedModel(algorithm.load(*args, buffer_size=1, **kwargs), vars(self).pop("_env"))


@contextmanager
def recording(script: ModuleType) -> Iterator[None]:
    """Give the Zoo's `enjoy` the flag. If `sys.argv` has it, the file is there when the block has ended."""
    flag = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    flag.add_argument("--video", type=Path, metavar="FILE", help=f"Record, with no window: {_SUFFIXES}")
    parsers = SimpleNamespace(ArgumentParser=partial(argparse.ArgumentParser, parents=[flag]))
    path = flag.parse_known_args()[0].video
    with ExitStack() as stack:
        stack.enter_context(swapped(script, argparse=parsers))
        if path is not None:
            path = path.expanduser()
            _check(path)
            create = partial(_filmed_env, script.create_test_env, stack, path)
            stack.enter_context(swapped(script, create_test_env=create))
            stack.enter_context(swapped(sys, argv=[*sys.argv, "--no-render"]))
        yield
    if path is not None:
        print(f"Video: {path}")


def _check(path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix != ".gif" and suffix not in _CODECS:
        raise ValueError(f"--video writes {_SUFFIXES}, so it cannot write {path.name}.")
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"--video needs a file in a folder that exists, not {path}.")
    if suffix in _CODECS:
        for module in ("imageio", "imageio_ffmpeg"):
            import_extra(module, "video", f"Unlike a .gif, a {suffix} file")


def _filmed_env(
    create: Callable[..., VecEnv], stack: ExitStack, path: Path, env_id: str, **kwargs: Any
) -> VecEnv:
    kwargs["env_kwargs"] = kwargs["env_kwargs"] | {"render_mode": "rgb_array"}
    try:
        env = create(env_id, **kwargs)
    except (TypeError, ValueError, AssertionError, gym.error.Error) as error:
        if "render" not in str(error):
            raise
        raise ValueError(_CANNOT_DRAW.format(env_id)) from error
    metadata = env.get_attr("metadata", 0)[0]  # a wrapper around the VecEnv makes up its own
    if env.render_mode != "rgb_array" or "rgb_array" not in metadata.get("render_modes", ()):
        env.close()
        raise ValueError(_CANNOT_DRAW.format(env_id))
    rate = metadata.get("render_fps") or _FRAMES_A_SECOND
    write = _gif if path.suffix.lower() == ".gif" else _ffmpeg
    return _Filmed(env, stack.enter_context(write(stack.enter_context(replacing(path)), rate)))


class _Filmed(VecEnvWrapper):
    """Hands on a frame of each state. Several envs are tiled."""

    def __init__(self, env: VecEnv, add: AddFrame) -> None:
        super().__init__(env)
        self._add = add

    def reset(self) -> VecEnvObs:
        return self._after(self.venv.reset())

    def step_wait(self) -> VecEnvStepReturn:
        return self._after(self.venv.step_wait())

    def _after(self, result: object) -> Any:
        self._add(
            np.ascontiguousarray(Image.fromarray(np.asarray(self.venv.render(), np.uint8)).convert("RGB"))
        )
        return result


@contextmanager
def _gif(path: Path, rate: float) -> Iterator[AddFrame]:
    frames: list[Image.Image] = []
    yield lambda frame: frames.append(Image.fromarray(frame).quantize(method=Image.Quantize.FASTOCTREE))
    milliseconds = max(20, round(1000 / rate, -1))  # browsers slow down anything shorter
    frames[0].save(path, "GIF", save_all=True, append_images=frames[1:], duration=milliseconds, loop=0)


@contextmanager
def _ffmpeg(path: Path, rate: float) -> Iterator[AddFrame]:
    import imageio.v2 as imageio
    import imageio_ffmpeg

    options: Any = {
        "format": "FFMPEG",
        "fps": rate,
        "codec": _CODECS[path.suffix.lower()],
        "macro_block_size": 2,
    }
    frames = count()
    with imageio.get_writer(path, **options) as writer:

        def append(frame: np.ndarray) -> None:
            next(frames)
            writer.append_data(frame)

        yield append
    # The writer does not report an ffmpeg that failed at the end, as on a full disk.
    if not path.is_file() or imageio_ffmpeg.count_frames_and_secs(str(path))[0] < next(frames):
        raise OSError("ffmpeg could not finish the video. Is the disk full?")
