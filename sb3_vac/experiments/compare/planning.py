"""From the flags to the runs, with every mistake named before anything trains."""

import re
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from sb3_vac.experiments.compare.building import check_masks, make_callbacks, make_model, make_venv
from sb3_vac.experiments.compare.fingerprints import code_fingerprint
from sb3_vac.experiments.compare.records import CompareError, MaskError, Run, describe
from sb3_vac.experiments.compare.summary import Comparison, Entrant
from sb3_vac.experiments.compare.task import parse_env_kwargs, resolve_task
from sb3_vac.experiments.compare.user_code import import_user_module, make_importable
from sb3_vac.experiments.compare.variants import resolve_variant
from sb3_vac.inputs.assignments import AssignmentError
from sb3_vac.zoo.configs import ConfigError

_POINTS = 20
# A deterministic policy may never end an episode of an env that has no time limit.
_EVAL_MAX_STEPS = 1000
_GAP_GAMMA = 0.99


@dataclass(frozen=True)
class Request:
    """What the user asks for; `sb3-vac compare --help` explains each field."""

    env: list[str]
    env_kwargs: list[str]
    gym_packages: list[str]
    algos: list[str]
    seeds: int
    first_seed: int
    steps: int
    gamma: float | None
    eval_freq: int | None
    eval_episodes: int
    final_episodes: int
    eval_max_steps: int | None
    threshold: float | None
    references: Path | None
    clock: str
    out: Path | None
    keep: list[str]
    jobs: int | None
    scheduler: str | None
    report_only: bool


def plan(args: Request, command: str) -> list[Comparison]:
    """A comparison for each env."""
    if len(args.env) > 1 and args.threshold is not None:
        raise CompareError("--threshold is one env's return. For several envs, give --references.")
    if len(args.env) == 1 and args.references is not None:
        raise CompareError("--references scale the scores of several envs. For one, give --threshold.")
    if args.eval_freq is not None and args.eval_freq > args.steps:
        raise CompareError(f"--eval-freq {args.eval_freq} must be at most --steps {args.steps}.")
    make_importable(Path.cwd())  # as under `python -m`
    for package in args.gym_packages:
        import_user_module(package)
    comparisons = [_plan_env(env, args, command) for env in args.env]
    if len({comparison.task.env for comparison in comparisons}) < len(comparisons):
        raise CompareError("--env names one env twice. Drop one.")
    return comparisons


def _plan_env(env: str, args: Request, command: str) -> Comparison:
    task = resolve_task(env, parse_env_kwargs(args.env_kwargs))
    gap_gamma = _GAP_GAMMA if args.gamma is None else args.gamma

    entrants: list[Entrant] = []
    for text in args.algos:
        try:
            variant = resolve_variant(text, task, args.gamma)
        except (CompareError, ConfigError, AssignmentError) as error:
            raise CompareError(f"{text}: {error}") from None
        if any(entrant.variant.label == variant.label for entrant in entrants):
            raise CompareError(f"two variants are called {variant.label}. Drop one, or name it: LABEL=ALGO.")
        try:
            code = code_fingerprint(variant.algo, task)
        except CompareError:
            if not (args.report_only or variant.label in args.keep):  # stored runs need no algorithm
                raise
            code = None
        runs = [
            Run(
                env=task.env,
                env_kwargs=task.env_kwargs,
                algo=variant.algo,
                hyperparams=variant.hyperparams,
                seed=seed,
                steps=args.steps,
                eval_freq=args.eval_freq or -(-args.steps // _POINTS),
                eval_episodes=args.eval_episodes,
                final_episodes=args.final_episodes,
                eval_max_steps=args.eval_max_steps or task.time_limit or _EVAL_MAX_STEPS,
                gap_gamma=gap_gamma if task.has_model else None,
                env_fingerprint=task.fingerprint,
                code_fingerprint=code,
            )
            for seed in range(args.first_seed, args.first_seed + args.seeds)
        ]
        entrants.append(Entrant(variant, runs))
    threshold = task.threshold if args.threshold is None else args.threshold
    return Comparison(task, entrants, threshold, args.clock, command)


def check_buildable(comparison: Comparison) -> None:
    """Build each variant that has runs to do, and name all that cannot be built."""
    problems = []
    for entrant in comparison.entrants:
        if len(entrant.results) == len(entrant.runs):
            continue
        run, label = entrant.runs[0], entrant.variant.label
        try:
            with closing(make_venv(run)) as env:
                check_masks(make_model(run, env), env)
            make_callbacks(run)
        except Exception as error:
            if isinstance(error, MaskError):
                problems.append(f"{label} {error}")
            elif re.search("action[ _]space", str(error)):
                space = comparison.task.action_space
                problems.append(f"{label} cannot take the action space of {run.env}, {space}: {error}")
            else:
                is_ours = isinstance(error, CompareError | ConfigError)
                place = entrant.variant.entry.blame(str(error)) if entrant.variant.entry else ""
                problems.append(f"{label} cannot be built: {error if is_ours else describe(error)}{place}")
    if problems:
        raise CompareError("\n  ".join(["nothing was trained. Change or drop these --algos:", *problems]))
