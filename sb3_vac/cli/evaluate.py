"""`sb3-vac evaluate`: off-policy evaluation of a model or a fixed action, on episodes that are new to it."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sb3_vac.cli import logs, show

if TYPE_CHECKING:
    from sb3_vac.offline import Log

_EXAMPLES = """examples:
  sb3-vac evaluate visits_model.zip visits.csv
  sb3-vac evaluate new.zip visits.csv --baseline old.zip
  sb3-vac evaluate new.zip visits.csv --baseline-action low
  sb3-vac evaluate --fixed-action low visits.csv"""
_MOST_COLUMNS = 200  # of one part of an observation in the output; an image has none


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="sb3-vac evaluate",
        description="Estimate a policy's return and its gain from a log.\n"
        "Episodes that a model learned from are left out.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    # An optional MODEL would be taken for LOG wherever a flag stands between the two.
    probe = argparse.ArgumentParser(add_help=False)
    probe.add_argument("--fixed-action", nargs="?")
    if probe.parse_known_args(argv)[0].fixed_action is None:
        logs.add_model_argument(parser)
    else:
        parser.set_defaults(model=None)
    logs.add_log_arguments(parser, "The model remembers its own log's columns; name only those that differ.")
    parser.add_argument(
        "--fixed-action",
        metavar="ACTION",
        help="judge one action for everyone, in place of MODEL; commas separate its dimensions",
    )
    baseline = parser.add_mutually_exclusive_group().add_argument
    baseline("--baseline", type=Path, metavar="MODEL", help="take the gain over this model, not over the log")
    baseline("--baseline-action", metavar="ACTION", help="take the gain over one action for everyone")
    parser.add_argument("--gamma", type=float, help="the discount (default: the model's, or else 0.99)")
    parser.add_argument("--stochastic", action="store_true", help="judge the models as they sample")
    parser.add_argument("--seed", type=int, default=0, help="(default: 0)")
    parser.add_argument(
        "--output", type=Path, metavar="FILE.csv", help="write each row's ids, and its logged and new action"
    )
    return logs.run(parser, argv, _evaluate)


def _evaluate(args: argparse.Namespace) -> None:
    output = args.output and logs.check_output(
        args.output, *filter(None, (args.model, args.baseline, args.log))
    )
    if output and output.suffix.lower() != ".csv":
        raise ValueError(f"--output must end in .csv, not be {output}.")
    with logs.noting_warnings(), logs.stages(2, args.quiet) as begin:
        begin("loading")
        from sb3_vac.offline.ope.estimation import choose_gamma, estimate_value, fresh_episodes
        from sb3_vac.offline.report import wording

        models = {"model": logs.load_model(args)} if args.model else {}
        if args.baseline:
            models["baseline"] = _load_baseline(args.baseline)
        gamma = choose_gamma(args.gamma, models.values())
        begin("reading the log")
        log = logs.read(args, like=next(iter(models.values()), None))
    show(log.summary(), "")

    log, notes, problem = fresh_episodes(log, models)
    if problem:
        raise ValueError(problem[0].upper() + problem[1:])
    for note in notes:
        show(note)
    for model in models.values():
        model.episodes_seen = None  # they are out already
    policy = models["model"] if args.model else _as_action(args.fixed_action, log)
    names = {} if args.model else {"policy": "the fixed action"}
    baseline = (
        models.get("baseline") if args.baseline_action is None else _as_action(args.baseline_action, log)
    )
    if baseline is not None:
        names["baseline"] = "the baseline"
    with logs.noting_warnings() as warned, logs.stages(1, args.quiet) as begin:
        begin("estimating")
        estimate = estimate_value(
            policy, log, baseline=baseline, deterministic=not args.stochastic, gamma=gamma, seed=args.seed
        )
    figures = wording.figures(estimate, **names)
    is_single = wording.is_single_step(log)
    scope = f"On {len(log):,} episodes of one decision:" if is_single else wording.scope(log, gamma)
    show(scope, *(f"  {name + ':':<23}{text}" for name, text in figures))
    show(wording.verdict(estimate, **names))
    for note in map(logs.with_flags, estimate.notes):
        if note not in warned:
            show(note)
    if output:
        _write(output, policy, log)
        show(f"Wrote {output}")


def _load_baseline(path: Path) -> Any:
    try:
        return logs.load_model(argparse.Namespace(model=path, vec_normalize=None))
    except ValueError as error:
        if "--vec-normalize" not in str(error):
            raise
        raise ValueError(
            f"The baseline {path} was trained under VecNormalize, and --vec-normalize is for MODEL alone. "
            "Load it with its statistics in Python, and call estimate_value."
        ) from None


def _as_action(text: str, log: "Log") -> list[object]:
    from sb3_vac.inputs.text import typed_label
    from sb3_vac.offline.data.schema import variables_of

    words = text.split(",") if log.actions.shape[1] > 1 else [text]
    labels = {label for variable in variables_of(log.schema, "actions") for label in variable.labels or ()}
    return [word if word in labels else typed_label(word.strip()) for word in words]


def _write(path: Path, policy: Any, log: "Log") -> None:
    from gymnasium import spaces

    from sb3_vac.offline.io.cases import action_columns, write_decisions
    from sb3_vac.offline.models.policies import as_policy
    from sb3_vac.offline.report.departures import BOX_TOLERANCE

    actions, space = as_policy(policy).decide(log).actions, log.action_space
    assert space is not None
    limit = BOX_TOLERANCE * (space.high - space.low).ravel() if isinstance(space, spaces.Box) else 0
    limit = limit * (1 - getattr(space, "is_choice", 0))
    departs = (abs(actions.astype(float) - log.actions) > limit).any(axis=1)
    columns = action_columns(log.actions, log.schema, space, "logged ")
    columns |= action_columns(actions, log.schema, space, "policy ") | {"departs": departs.astype(int)}
    observed = {
        f"{name} (observed)" if name in columns else name: cells for name, cells in _observed(log).items()
    }
    write_decisions(path, log.ids, observed | columns)


def _observed(log: "Log") -> dict[str, object]:
    given = log.given_observations()
    if hasattr(given, "columns"):
        return {name: given[name].to_numpy() for name in given.columns}
    parts = given if isinstance(given, dict) else {"observation": given}
    return {
        key if part[0].size == 1 else f"{key} {i}": values
        for key, part in parts.items()
        if part[0].size <= _MOST_COLUMNS
        for i, values in enumerate(part.reshape(len(part), -1).T)
    }
