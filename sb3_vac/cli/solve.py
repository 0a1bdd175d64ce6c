"""`sb3-vac solve`: run Algorithm 1 on a model, and set the result beside the exact optimum."""

import argparse
import ast
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_vac.finite import checks
from sb3_vac.finite.exact import ConvergenceWarning, Solution, action_gaps, solve_exact
from sb3_vac.finite.files import write_npz
from sb3_vac.finite.mdp import FiniteMDP
from sb3_vac.finite.variational import NEGATIVE_WEIGHTS, VACSolution, solve_vac
from sb3_vac.inputs.npz import DEFAULT_MAX_BYTES

_ENV_GAMMA = 0.9
_VAC_FLAGS = ("beta", "residual_mode")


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
    except (ValueError, OSError, RuntimeError, MemoryError) as error:
        print(f"{parser.prog}: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sb3-vac solve",
        description="Solve a finite MDP with model-based VAC, and compare the result with the exact optimum.",
        epilog="Example: sb3-vac solve vac/Circle-v0 --env-kwargs n:5 sigma:0.5 --beta 100",
    )
    add = parser.add_argument
    add("model", metavar="ENV_OR_FILE", help="the id of an env with a toy-text P, or an .npz file")
    add("--gamma", type=float, help=f"discount factor (default: the file's, or {_ENV_GAMMA} for an env)")
    add("--beta", type=_beta, help="weight of the residuals, or auto: the theorem's bound (default: auto)")
    add("--ent-coef", type=float, default=0.0, help="weight of the policy's entropy (default: 0)")
    add("--residual-mode", choices=list(NEGATIVE_WEIGHTS), help="(default: flip)")
    add("--max-iter", type=float, help="most iterations (default: 200000, or 10000 with --exact)")
    add("--exact", action="store_true", help="find the exact optimum only")
    add("--env-kwargs", nargs="+", action="extend", type=_keyword, metavar="NAME:VALUE", help="for gym.make")
    add("--max-bytes", type=float, help=f"most that a file may unpack to (default: {DEFAULT_MAX_BYTES})")
    add("--rows", type=int, default=100, help="states to print (default: 100)")
    add("--output", type=Path, metavar="FILE", help="write all values and the policy to a new .npz file")
    return parser


def _beta(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or auto, got {text!r}") from None


def _keyword(text: str) -> tuple[str, Any]:
    name, colon, value = text.partition(":")
    if not colon or not name.isidentifier():
        raise argparse.ArgumentTypeError(f"expected NAME:VALUE, such as n:5, got {text!r}")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError, TypeError):
        # As a string, "false" would be true.
        return name, {"true": True, "false": False, "none": None}.get(value.lower(), value)


def _run(args: argparse.Namespace) -> int:
    options = {
        name: value for name in (*_VAC_FLAGS, "max_iter") if (value := getattr(args, name)) is not None
    }
    if args.exact and set(options) & set(_VAC_FLAGS):
        raise ValueError("--beta and --residual-mode belong to VAC, which --exact does not run")
    if args.rows < 0:
        raise ValueError(f"--rows must be at least 0, got {args.rows}")
    if args.output and args.output.exists():
        raise ValueError(f"{args.output} exists already; choose another --output")
    if args.output and not args.output.parent.is_dir():
        raise ValueError(f"the folder {args.output.parent} for --output does not exist")

    mdp = _load(args)
    result = (solve_exact if args.exact else solve_vac)(mdp, ent_coef=args.ent_coef, **options)
    best = result if args.exact else solve_exact(mdp, args.ent_coef)
    failed = [solution.message for solution in (result, best) if not solution.converged]
    if not (np.isfinite(result.values).all() and np.isfinite(result.policy).all()):
        raise RuntimeError(result.message)
    values = best.values if args.exact else mdp.evaluate(result.policy, args.ent_coef)
    if args.output:
        write_npz(args.output, values=values, optimal_values=best.values, policy=result.policy)

    print(f"{args.model}: {mdp.n_states:,} states, {mdp.n_actions:,} actions, gamma {mdp.gamma}\n")
    _print_table(result, values, best.values, args.rows)
    _print_summary(mdp, result, values, best, args.ent_coef)
    if failed:
        print(f"sb3-vac solve: {failed[0]}", file=sys.stderr)
    return int(bool(failed))


def _load(args: argparse.Namespace) -> FiniteMDP:
    if args.model.lower().endswith(".npz") or os.path.isfile(args.model):
        if args.env_kwargs:
            raise ValueError(f"--env-kwargs needs an env, but {args.model} is a file")
        limit = DEFAULT_MAX_BYTES if args.max_bytes is None else checks.count("--max-bytes", args.max_bytes)
        return FiniteMDP.load(args.model, args.gamma, max_bytes=limit)
    try:
        env = gym.make(args.model, **dict(args.env_kwargs or []))
    except gym.error.Error as error:
        raise ValueError(f"{args.model} is neither a file nor an env that can be made: {error}") from None
    except Exception as error:  # an env's constructor can raise anything
        raise ValueError(f"cannot make {args.model}: {type(error).__name__}: {error}") from None
    with closing(env):
        if args.max_bytes is not None:
            raise ValueError(f"--max-bytes needs a file, but {args.model} is an env")
        return FiniteMDP.from_env(env, _ENV_GAMMA if args.gamma is None else args.gamma)


def _print_table(result: Solution, values: np.ndarray, optimal: np.ndarray, rows: int) -> None:
    if rows == 0:
        return
    print(f"{'state':>7} {'action':>7} {'probability':>12} {'value':>14} {'optimal value':>14}")
    for state, row in enumerate(result.policy[:rows]):
        print(f"{state:7} {row.argmax():7} {row.max():12.4f} {values[state]:14.8g} {optimal[state]:14.8g}")
    if rows < len(values):
        print(f"... and {len(values) - rows:,} more states; see --rows and --output")
    print()


def _print_summary(
    mdp: FiniteMDP, result: Solution, values: np.ndarray, best: Solution, ent_coef: float
) -> None:
    start = mdp.initial_distribution
    status = (
        result.message if result.converged else f"stopped unfinished after {result.iterations:,} iterations"
    )
    if not isinstance(result, VACSolution):
        print(f"Exact solver {status}\nOptimal value at the start: {start @ values:.8g}")
        return
    print(f"VAC with beta {result.beta:.4g} {status}")
    print(f"Value at the start: {start @ values:.8g} (optimal: {start @ best.values:.8g})")
    print("Distance from the exact optimum:")
    print(f"  the policy's values      {abs(best.values - values).max():.3g} at most")
    print(f"  VAC's own estimate V     {abs(best.values - result.values).max():.3g} at most")
    if ent_coef:
        print(f"  action probabilities     {abs(best.policy - result.policy).max():.3g} at most")
        return
    wrong = np.count_nonzero(action_gaps(mdp, best.values)[np.arange(mdp.n_states), result.policy.argmax(1)])
    print(f"  suboptimal actions       {wrong:,} of {mdp.n_states:,} states")
    if wrong and result.converged:
        print("This fixed point is not the optimum: raise --beta.")
