"""`sb3-vac solve`: run Algorithm 1 on a model, and set the result beside the exact optimum."""

import argparse
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from tqdm import tqdm

from sb3_vac.cli import show
from sb3_vac.finite import checks
from sb3_vac.finite.exact import ConvergenceWarning, Solution, action_gaps, solve_exact
from sb3_vac.finite.files import is_table, write_npz
from sb3_vac.finite.mdp import FiniteMDP, LabelledMDP, read_transitions
from sb3_vac.finite.variational import NEGATIVE_WEIGHTS, VACSolution, solve_vac
from sb3_vac.inputs.assignments import AssignmentError, parse_argument, parse_value
from sb3_vac.inputs.limits import DEFAULT_MAX_BYTES
from sb3_vac.inputs.text import Label
from sb3_vac.tables import is_table_file, write_csv

_GAMMA = 0.9
_VAC_FLAGS = ("beta", "residual_mode")
_TABLE_FLAGS = ("encoding", "separator", "decimal", "sheet")

# Seconds between two lines of progress: on a terminal, and in a log.
_PAUSES = {True: 0.5, False: 5.0}
COLUMNS = ("state", "action", "probability", "value", "optimal_value")


@dataclass(frozen=True)
class Answer:
    model: LabelledMDP
    result: Solution
    best: Solution
    values: np.ndarray  # of the result's policy, exactly

    def rows(self) -> Iterator[tuple[Label, Label, float, float, float]]:
        """`COLUMNS` for each state, with its likeliest action."""
        policy = self.result.policy
        actions = (self.model.actions[action] for action in policy.argmax(axis=1))
        numbers = (array.tolist() for array in (policy.max(axis=1), self.values, self.best.values))
        return zip(self.model.states, actions, *numbers, strict=True)  # type: ignore[return-value]

    def count_suboptimal(self) -> int:
        gaps = action_gaps(self.model.mdp, self.best.values)
        return int(np.count_nonzero(gaps[np.arange(len(gaps)), self.result.policy.argmax(axis=1)]))

    def write(self, path: Path) -> None:
        if path.suffix.lower() == ".csv":
            write_csv(path, COLUMNS, self.rows())
            return
        arrays = {"values": self.values, "optimal_values": self.best.values, "policy": self.result.policy}
        if not isinstance(self.model.states, range):
            arrays |= {"states": np.array(self.model.states), "actions": np.array(self.model.actions)}
        write_npz(path, **arrays)


def _numbered(mdp: FiniteMDP) -> LabelledMDP:
    return LabelledMDP(mdp, range(mdp.n_states), range(mdp.n_actions), [])


def _check_output(path: Path) -> None:
    """Refuse before the work what `Answer.write` could not or should not do."""
    if path.exists():
        raise ValueError(f"{path} exists already; choose another --output")
    if not path.parent.is_dir():
        raise ValueError(f"the folder {path.parent} for --output does not exist")
    if is_table_file(path) and path.suffix.lower() != ".csv":
        raise ValueError(f"--output writes .csv or .npz, not {path.suffix}")


def _solve(model: LabelledMDP, exact: bool, ent_coef: float, **options: Any) -> Answer:
    """Run `solve_vac` with the options, or `solve_exact` alone."""
    if exact:
        result = best = solve_exact(model.mdp, ent_coef, **options)
    else:
        result, best = solve_vac(model.mdp, ent_coef=ent_coef, **options), solve_exact(model.mdp, ent_coef)
    if not (np.isfinite(result.values).all() and np.isfinite(result.policy).all()):
        raise RuntimeError(result.message)
    return Answer(model, result, best, best.values if exact else model.mdp.evaluate(result.policy, ent_coef))


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 on convergence, 1 without it and 2 on bad input."""
    parser = _parser()
    args = parser.parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # reported below, in plain words
            return _run(args)
    except BrokenPipeError:  # as in `| head`; Python flushes stdout once more on exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, RuntimeError, MemoryError, ImportError) as error:
        print(f"{parser.prog}: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sb3-vac solve",
        description="Solve a finite MDP with model-based VAC, and compare the result with the exact optimum.",
        epilog="Example: sb3-vac solve vac/Circle-v0 --env-kwargs n=5 sigma=0.5 --beta 100",
    )
    add = parser.add_argument
    add(
        "model",
        metavar="ENV_OR_FILE",
        help="the id of an env with a toy-text P, an .npz file, or a table such as a CSV file "
        "with the columns state, action, next_state, probability and reward",
    )
    add("--gamma", type=float, help=f"discount factor (default: an .npz file's own, or else {_GAMMA})")
    add("--beta", type=_beta, help="weight of the residuals, or auto: the theorem's bound (default: auto)")
    add("--ent-coef", type=float, default=0.0, help="weight of the policy's entropy (default: 0)")
    add("--residual-mode", choices=list(NEGATIVE_WEIGHTS), help="(default: flip)")
    add("--max-iter", type=float, help="most iterations (default: 200000, or 10000 with --exact)")
    add("--exact", action="store_true", help="find the exact optimum only")
    add(
        "--env-kwargs",
        nargs="+",
        action="extend",
        type=_keywords,
        metavar="KEY=VALUE",
        help="for gym.make; KEY:VALUE works too",
    )
    add("--max-bytes", type=float, help=f"most that a file may unpack to (default: {DEFAULT_MAX_BYTES})")
    add("--rows", type=int, default=100, help="states to print (default: 100)")
    add("--output", type=Path, metavar="FILE", help="write every state's result to a new .csv or .npz file")
    for name in _TABLE_FLAGS:
        add(f"--{name}", help=f"a table's {name} (default: detected)")
    return parser


def _beta(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or auto, got {text!r}") from None


def _keywords(text: str) -> dict[str, object]:
    try:
        return {name: parse_value(value) for name, value in parse_argument(text)}
    except AssignmentError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def _run(args: argparse.Namespace) -> int:
    if args.exact and _given(args, *_VAC_FLAGS):
        raise ValueError("--beta and --residual-mode belong to VAC, which --exact does not run")
    if args.rows < 0:
        raise ValueError(f"--rows must be at least 0, got {args.rows}")
    if args.output:
        args.output = args.output.expanduser()
        _check_output(args.output)
    model = _load(args)
    for note in model.notes:
        print(note, file=sys.stderr)
    with _progress():
        found = _solve(model, args.exact, args.ent_coef, **_given(args, *_VAC_FLAGS, "max_iter"))
    if args.output:
        found.write(args.output)

    mdp = model.mdp
    show(f"{args.model}: {mdp.n_states:,} states, {mdp.n_actions:,} actions, gamma {mdp.gamma}", "")
    if args.rows:
        show(*_table(found, args.rows), "")
    show(*_summary(found, args.ent_coef))
    failed = [solution.message for solution in (found.result, found.best) if not solution.converged]
    if failed:
        print(f"sb3-vac solve: {failed[0]}", file=sys.stderr)
    return int(bool(failed))


@contextmanager
def _progress() -> Iterator[None]:
    """Show on stderr, now and then, what the solvers log. Quick work stays silent."""
    logger, pause = logging.getLogger("sb3_vac.finite"), _PAUSES[sys.stderr.isatty()]
    line = tqdm(bar_format="[{elapsed}] {desc}", delay=pause, mininterval=pause, miniters=1, leave=False)

    def intercept(record: logging.LogRecord) -> bool:
        line.set_description_str(record.getMessage(), refresh=False)
        line.update()
        return False  # no handler is to print it too

    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addFilter(intercept)
    try:
        yield
    finally:
        logger.removeFilter(intercept)
        logger.setLevel(level)
        line.close()


def _load(args: argparse.Namespace) -> LabelledMDP:
    gamma = _GAMMA if args.gamma is None else args.gamma
    table_options, table = _given(args, *_TABLE_FLAGS), is_table(args.model)
    if table_options and not table:
        raise ValueError(f"--{next(iter(table_options))} needs a table, and {args.model} is none")
    if table or args.model.lower().endswith(".npz") or os.path.isfile(args.model):
        if args.env_kwargs:
            raise ValueError(f"--env-kwargs needs an env, but {args.model} is a file")
        limit = DEFAULT_MAX_BYTES if args.max_bytes is None else checks.count("--max-bytes", args.max_bytes)
        if table:
            return read_transitions(args.model, gamma, max_bytes=limit, **table_options)
        return _numbered(FiniteMDP.load(args.model, args.gamma, max_bytes=limit))
    if ":" in args.model and os.getcwd() not in sys.path:  # module:Env-v0, as under `python -m`
        sys.path.append(os.getcwd())
    try:
        env = gym.make(args.model, **{k: v for pairs in args.env_kwargs or [] for k, v in pairs.items()})
    except gym.error.Error as error:
        raise ValueError(f"{args.model} is neither a file nor an env that can be made: {error}") from None
    except Exception as error:  # an env's constructor can raise anything
        raise ValueError(f"cannot make {args.model}: {type(error).__name__}: {error}") from None
    with closing(env):
        if args.max_bytes is not None:
            raise ValueError(f"--max-bytes needs a file, but {args.model} is an env")
        return _numbered(FiniteMDP.from_env(env, gamma))


def _table(found: Answer, limit: int) -> list[str]:
    def label(value: Label) -> str:
        return str(value) if str(value).isprintable() else repr(value)

    rows: list[Any] = [
        (label(state), label(action), *rest) for state, action, *rest in islice(found.rows(), limit)
    ]
    left, right = (max(7, *(len(row[column]) for row in rows)) for column in (0, 1))
    lines = [f"{'state':>{left}} {'action':>{right}} {'probability':>12} {'value':>14} {'optimal value':>14}"]
    lines += [f"{s:>{left}} {a:>{right}} {p:12.4f} {v:14.8g} {best:14.8g}" for s, a, p, v, best in rows]
    if limit < len(found.values):
        lines.append(f"... and {len(found.values) - limit:,} more states; see --rows and --output")
    return lines


def _summary(found: Answer, ent_coef: float) -> list[str]:
    result, best, values = found.result, found.best, found.values
    start = found.model.mdp.initial_distribution
    status = (
        result.message if result.converged else f"stopped unfinished after {result.iterations:,} iterations"
    )
    if not isinstance(result, VACSolution):
        return [f"Exact solver {status}", f"Optimal value at the start: {start @ values:.8g}"]
    lines = [
        f"VAC with beta {result.beta:.4g} {status}",
        f"Value at the start: {start @ values:.8g} (optimal: {start @ best.values:.8g})",
        "Distance from the exact optimum:",
        f"  the policy's values      {abs(best.values - values).max():.3g} at most",
        f"  VAC's own estimate V     {abs(best.values - result.values).max():.3g} at most",
    ]
    if ent_coef:
        return [*lines, f"  action probabilities     {abs(best.policy - result.policy).max():.3g} at most"]
    wrong = found.count_suboptimal()
    lines.append(f"  suboptimal actions       {wrong:,} of {len(values):,} states")
    if wrong and result.converged:
        lines.append("This fixed point is not the optimum: raise --beta.")
    return lines
