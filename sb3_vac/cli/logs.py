"""What the commands on logs share: their flags, loading a model, progress and errors."""

import argparse
import json
import os
import pickle
import sys
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from tqdm import tqdm

from sb3_vac.cli import show
from sb3_vac.inputs.text import plain
from sb3_vac.tables.columns import MissingColumnError

if TYPE_CHECKING:
    from sb3_vac.offline import Log
    from sb3_vac.offline.ope.scores import Estimate
    from sb3_vac.vac import VAC

T = TypeVar("T")

_LISTS = {
    "observations": "what was known before each decision (default: obs_0, obs_1, ...)",
    "actions": "what was decided (default: action)",
    "next_observations": "(default: next_NAME for each, or else the following row)",
    "action_masks": "which actions were allowed (default: action_mask_0, ...)",
    "categories": "observation or action columns whose numbers are names, not quantities",
}
_COLUMNS = {
    "rewards": "(default: reward)",
    "episode_id": "what the rows of one episode share; false if each row is one (default: episode_id)",
    "time": "steps or dates to sort each episode by; false for none (default: step, time, date, ...)",
    "cluster": "what dependent episodes share, such as a customer; false for none (default: detected)",
    "terminations": "true where an episode ended for good (default: terminated)",
    "truncations": "true where an episode was cut short (default: truncated)",
    "behavior_probs": "the probability of the logged action, if known",
}
_LAYOUT = ("encoding", "separator", "decimal", "sheet")
_OPTIONS = (*_LISTS, *_COLUMNS, *_LAYOUT, "last_rows", "max_bytes", "allow_pickle")


def _flag(option: str) -> str:
    return f"--{option.replace('_', '-')}"


def add_log_arguments(parser: argparse.ArgumentParser, description: str) -> None:
    parser.add_argument("log", metavar="LOG", type=Path, help="a CSV, TSV, Parquet, Excel, HDF5 or .npz file")
    add = parser.add_argument_group("reading the log", description).add_argument
    for option, text in _LISTS.items():
        add(_flag(option), nargs="+", action="extend", metavar="COLUMN", help=text)
    for option, text in _COLUMNS.items():
        add(_flag(option), metavar="COLUMN", help=text)
    add("--last-rows", choices=["terminated", "truncated"], help="how an episode ended if no flag says so")
    add(
        "--allow-pickle",
        action="store_true",
        default=None,
        help="open a saved replay buffer, which runs its code",
    )
    _add_layout(add)


def add_model_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", metavar="MODEL", type=Path, help="a saved VAC model; open only those you trust"
    )
    parser.add_argument(
        "--vec-normalize", type=Path, metavar="FILE", help="the model's saved VecNormalize, if it had one"
    )


def add_table_arguments(parser: argparse.ArgumentParser, description: str) -> None:
    """The flags of a log that also apply to a table of observations alone."""
    parser.add_argument("table", metavar="TABLE", type=Path, help="a CSV, TSV, Parquet or Excel file")
    add = parser.add_argument_group("reading the table", description).add_argument
    for option in ("observations", "action_masks"):
        add(_flag(option), nargs="+", action="extend", metavar="COLUMN", help=_LISTS[option].split(" (")[0])
    add("--episode-id", metavar="COLUMN", help="the ids to write beside the decisions")
    _add_layout(add)


def _add_layout(add: Callable[..., object]) -> None:
    for option in _LAYOUT:
        add(_flag(option), help="(default: detected)")
    add("--max-bytes", type=float, help="most that the file may unpack to (default: 4 GiB)")


def with_options(args: argparse.Namespace, reader: Callable[..., T]) -> T:
    """Call `reader` with the flags as keywords. `a,b` names two columns, unless it is the name of one."""
    options = {name: value for name in _OPTIONS if (value := getattr(args, name, None)) is not None}
    joined = {}
    for name, value in options.items():
        if name in _LISTS and len(value) == 1:
            options[name] = False if name == "action_masks" and value[0].lower() == "false" else value[0]
            if "," in value[0]:
                options[name], joined[name] = value[0].split(","), value[0]
        elif name in _COLUMNS and value.lower() == "false":
            options[name] = False
    while True:
        try:
            return reader(**options)
        except MissingColumnError as error:
            columns = set(map(plain, error.columns))
            whole = [
                name for name in joined if error.name in options[name] and plain(joined[name]) in columns
            ]
            if not whole:
                raise
            options[whole[0]] = joined.pop(whole[0])


def read(args: argparse.Namespace, like: "VAC | Log | None" = None) -> "Log":
    """Read the log that the flags describe."""
    from sb3_vac.offline import read_log

    log = with_options(args, partial(read_log, args.log, like=like, verbose=False))
    return replace(log, source=replace(log.source, notes=[with_flags(note) for note in log.source.notes]))


def saved_settings(path: Path) -> dict[str, Any]:
    """A saved model's attributes, read without running any of its code. Empty for any other file."""
    try:
        with zipfile.ZipFile(path) as archive:
            return dict(json.loads(archive.read("data")))
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError):
        return {}


def load_model(args: argparse.Namespace) -> "VAC":
    path = args.model.expanduser()
    path = path if path.is_file() or not Path(f"{path}.zip").is_file() else Path(f"{path}.zip")
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no model {path}. `sb3-vac fit` writes one, and so does model.save()."
        )
    if "residual_mode" not in (settings := saved_settings(path)):
        raise ValueError(f"{path} is not a saved VAC model. MODEL is a .zip such as `sb3-vac fit` writes.")

    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    from sb3_vac.common.envs import SpacesOnlyEnv
    from sb3_vac.vac import VAC

    model = VAC.load(path, device="cpu", buffer_size=2 * settings.get("history", 0) + 2)  # the least
    if args.vec_normalize is not None:
        with args.vec_normalize.expanduser().open("rb") as file:
            normalizer = pickle.load(file)
        if not isinstance(normalizer, VecNormalize):
            raise ValueError(f"{args.vec_normalize} is not a saved VecNormalize.")
        normalizer.set_venv(DummyVecEnv([lambda: SpacesOnlyEnv(model.observation_space, model.action_space)]))
        normalizer.training, model._vec_normalize_env = False, normalizer
    elif model._saved_with_vec_normalize and model._saved_statistics is None:
        raise ValueError(f"{path} was trained under VecNormalize. Pass its statistics with --vec-normalize.")
    return model


def check_output(path: Path, *inputs: Path) -> Path:
    """Fail before the work, not after it."""
    path = path.expanduser()
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Give the name of a file.")
    if any(path.resolve() == other.expanduser().resolve() for other in inputs):
        raise ValueError(f"{path} is needed by this command, and would be overwritten. Choose another name.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise ValueError(f"{path} cannot be written, because {folder} is not a folder that you may write in.")
    return path


@contextmanager
def stages(count: int, quiet: bool) -> Iterator[Callable[[str], None]]:
    """A progress bar over steps that cannot report their own. Call what it yields as each begins."""
    layout = "{desc}: {bar:20} {n_fmt}/{total_fmt} [{elapsed}]"
    with tqdm(total=count, desc="starting", bar_format=layout, disable=quiet or None, leave=False) as bar:
        started = 0

        def begin(name: str) -> None:
            nonlocal started
            bar.n, started = started, started + 1
            bar.set_description_str(name)

        yield begin


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Collect the library's warnings, to show as plain sentences once the block ends."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield messages
    messages += dict.fromkeys(
        with_flags(str(w.message)) for w in caught if issubclass(w.category, UserWarning)
    )
    for message in messages:
        print(f"warning: {message}", file=sys.stderr)


def show_figures(estimate: "Estimate") -> None:
    from sb3_vac.offline.report.wording import figures, verdict

    show(*(f"  {name + ':':<23}{text}" for name, text in figures(estimate)), verdict(estimate))


def with_flags(message: str) -> str:
    """The library's advice names arguments, which are flags here."""
    named = [_flag(option) for option in _OPTIONS if f"`{option}`" in message or f"{option}=" in message]
    named += ["--max-bytes"] * (" max_bytes" in message and "--max-bytes" not in named)
    hint = f" (On the command line: {', '.join(named)}.)"
    return message + hint if named and not message.endswith(hint) else message


def run(
    parser: argparse.ArgumentParser, argv: Sequence[str] | None, work: Callable[[argparse.Namespace], None]
) -> int:
    """Return 0, or 2 on bad input, or 130 if interrupted."""
    parser.add_argument("--quiet", action="store_true", help="show no progress bars")
    args = parser.parse_args(argv)
    try:
        work(args)
    except (
        ValueError,
        OSError,
        ImportError,
        MemoryError,
        zipfile.BadZipFile,
        pickle.UnpicklingError,
    ) as error:
        print(f"{parser.prog}: error: {with_flags(str(error)) or 'out of memory'}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(f"{parser.prog}: interrupted; earlier files are as they were.", file=sys.stderr)
        return 130
    return 0
