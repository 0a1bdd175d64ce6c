"""`sb3-vac fit`: learn a policy from a log, and write the model and a report."""

import argparse
import hashlib
import inspect
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sb3_vac import __version__
from sb3_vac.cli import logs, show
from sb3_vac.inputs.assignments import parse_argument, parse_value, refuse_repeats
from sb3_vac.inputs.checks import check_integer, check_number
from sb3_vac.inputs.pages import is_report
from sb3_vac.saving.atomic import replacing

if TYPE_CHECKING:
    from sb3_vac.offline import Log
    from sb3_vac.offline.report import Report
    from sb3_vac.vac import VAC

_BUFFER_BYTES = 2**25


class _NoReport(Exception):
    """An interruption after the model was written."""


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="sb3-vac fit",
        description="Learn a policy from a log of past decisions, estimate its return on episodes that were "
        "held out, and write the model and an HTML report.",
        epilog="Example: sb3-vac fit visits.csv --observations age pulse --actions dose --episode-id patient",
    )
    logs.add_log_arguments(parser, "Columns with the usual names, in any letter case, need no flags.")
    add = parser.add_argument
    add("-o", "--output", type=Path, metavar="MODEL", help="(default: NAME_model.zip, for a log NAME.csv)")
    add("--report", type=Path, metavar="FILE", help="(default: the model's name, ending in .html)")
    add(
        "--policy",
        choices=["MlpPolicy", "TabularPolicy", "MultiInputPolicy", "CnnPolicy"],
        help="(default: a table for one column of states, or else the network that fits)",
    )
    add("--gradient-steps", type=float, default=20_000, metavar="N", help="at most (default: 20000)")
    add("--gamma", type=float, default=0.99, help="discount factor (default: 0.99)")
    add(
        "--conservatism", type=parse_value, default="auto", help="how near to stay to the log (default: auto)"
    )
    add(
        "--test-share",
        type=float,
        default=0.2,
        help="episodes to hold out; 0 gives no estimate (default: 0.2)",
    )
    add("--split", choices=["random", "time"], default="random", help="time holds out the latest episodes")
    add("--seed", type=int, default=0, help="(default: 0)")
    add(
        "--hyperparams",
        nargs="+",
        action="extend",
        default=[],
        metavar="KEY=VALUE",
        help="other arguments of VAC",
    )
    try:
        return logs.run(parser, argv, _fit)
    except _NoReport as stopped:
        print(f"{parser.prog}: interrupted; {stopped}", file=sys.stderr)
        return 130


def _fit(args: argparse.Namespace) -> None:
    model_path, report_path = _outputs(args)
    steps = check_integer("--gradient-steps", args.gradient_steps, 1)
    check_integer("--seed", args.seed, 0)
    check_number("--gamma", args.gamma, maximum=1)
    if not 0 <= args.test_share < 1:
        raise ValueError(f"--test-share must be at least 0 and below 1, not {args.test_share}.")

    with logs.noting_warnings() as warnings, logs.stages(2, args.quiet) as begin:
        begin("loading PyTorch")
        from sb3_vac.saving.models import saving
        from sb3_vac.vac import VAC

        hyperparams = _hyperparams(args.hyperparams, VAC)
        begin("reading the log")
        log = logs.read(args)
        policy = args.policy or _policy_for(log)
        log = log.as_states() if policy == "TabularPolicy" else log
    show(log.summary(), "")

    train, test, why_no_estimate = _split(log, args.test_share, args.seed, args.split)
    with logs.noting_warnings() as later:
        settings = {"buffer_size": _buffer_size(log), "gamma": args.gamma, "seed": args.seed}
        try:
            model = VAC.from_log(policy, train, **settings | hyperparams)
        except TypeError as error:
            if not hyperparams:
                raise
            raise ValueError(f"Check --hyperparams: {error}") from error
        curves = _train(model, train, steps, args)
    model_path.parent.mkdir(parents=True, exist_ok=True)
    model.fitted_on = _fingerprint(args.log)
    with saving(model_path, "zip") as file:
        model.save(file)
        report_path.unlink(missing_ok=True)  # it must never vouch for the new model

    shown = {"model": model_path.name, "policy": policy, "updates": f"{model.num_timesteps:,}"}
    shown |= {"gamma": args.gamma, "conservatism": args.conservatism, "seed": args.seed, **hyperparams}
    try:
        report = _judge(model, log, train, test, why_no_estimate, args)
        report.curves, report.settings = curves, shown | {"sb3-vac": __version__}
        report.warnings += warnings + later
        report_path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(report_path) as partial:
            partial.write_text(report.html(), encoding="utf-8")
    except BaseException as error:
        state = f"{model_path} was written, but not its report."
        if isinstance(error, KeyboardInterrupt):
            raise _NoReport(state) from None
        print(f"warning: {state}", file=sys.stderr)
        raise
    show(f"Wrote {model_path} and {report_path}")


def _judge(
    model: "VAC", log: "Log", train: "Log", test: "Log | None", why_no_estimate: str, args: argparse.Namespace
) -> "Report":
    """Estimate the policy and the fixed actions on `test`, and print what was found."""
    from sb3_vac.offline import read_log
    from sb3_vac.offline.data.summary import printable
    from sb3_vac.offline.ope.evaluator import Evaluator
    from sb3_vac.offline.report import Report, wording
    from sb3_vac.offline.report.departures import Departures, fixed_verdict, judge_fixed_actions

    estimate, fixed = None, []
    with logs.noting_warnings() as notes, logs.stages(2, args.quiet) as begin:
        begin("estimating")
        train = read_log(train, like=model)
        chosen = Departures(model, train if test is None else read_log(test, like=model))
        if test is not None:
            try:
                evaluator = Evaluator(chosen.log, model.gamma, args.seed)
                scores = evaluator.scores(model)
                estimate = evaluator.estimate(scores)
            except ValueError as error:  # the model is still worth having
                why_no_estimate = logs.with_flags(str(error))
            else:
                begin("estimating fixed actions")
                fixed = judge_fixed_actions(evaluator, chosen, scores)
    if estimate is None:
        print(f"warning: There is no estimate. {why_no_estimate}", file=sys.stderr)
        notes.append(why_no_estimate)
    else:
        show(wording.scope(chosen.log, model.gamma, held_out=True))
        logs.show_figures(estimate)
        remarks = [logs.with_flags(note) for note in estimate.notes]
        for line in filter(None, [fixed_verdict(fixed), *remarks]):
            show(printable(line))
        notes += remarks
    share = wording.percent(chosen.departs.mean())
    show(f"The new policy departs from the logged action in {share} of the rows.")
    return Report(log, train, test, chosen, estimate, [], {}, notes, fixed)


def _buffer_size(log: "Log") -> int:
    """Room for the log, and for as much of a later `learn()`'s million steps as takes little memory."""
    from sb3_vac.inputs.spaces import arrays

    row = 2 * sum(part[:1].nbytes for part in arrays(log.observations)) + log.actions[:1].nbytes + 16
    return max(len(log), min(_BUFFER_BYTES // row, 1_000_000))


def _outputs(args: argparse.Namespace) -> tuple[Path, Path]:
    name = Path(args.log.name.removesuffix(".gz")).stem
    model = logs.check_output(args.output or Path(f"{name}_model.zip"), args.log)
    if model.suffix != ".zip":
        model = logs.check_output(Path(f"{model}.zip"), args.log)
    report = logs.check_output(args.report or model.with_suffix(".html"), args.log, model)
    if model.exists():
        earlier = logs.saved_settings(model)
        if "residual_mode" not in earlier:
            raise ValueError(f"{model} exists, and is no saved model. Move it, or choose another --output.")
        if args.output is None and earlier.get("fitted_on") != _fingerprint(args.log):
            raise ValueError(f"{model} may be another log's model. To replace it, name it: --output {model}.")
    if args.report is None and report.exists() and not is_report(report):
        raise ValueError(f"{report} exists, and is no report of this command. Move it, or choose a --report.")
    return model, report


def _fingerprint(log: Path) -> str:
    """Of where the log lies, which a shared model should not spell out."""
    return hashlib.sha256(os.fsencode(log.expanduser().resolve())).hexdigest()[:8]


def _hyperparams(texts: list[str], algorithm: type) -> dict[str, object]:
    pairs = [pair for text in texts for pair in parse_argument(text)]
    refuse_repeats([name for name, _ in pairs])
    known = inspect.signature(algorithm).parameters.keys() - {"env", "_init_setup_model"}
    for name, _ in pairs:
        if name in ("policy", "gamma", "seed", "gradient_steps", "conservatism"):
            raise ValueError(f"Pass --{name.replace('_', '-')}, not {name} among --hyperparams.")
        if name not in known:
            raise ValueError(f"VAC has no argument {name}. It has {', '.join(sorted(known))}.")
    return {name: parse_value(value) for name, value in pairs}


def _policy_for(log: "Log") -> str:
    from gymnasium import spaces

    from sb3_vac.inputs.spaces import has_images

    space = log.observation_space
    if isinstance(space, spaces.Dict):
        return "MultiInputPolicy"
    if isinstance(space, spaces.Discrete) and not isinstance(log.action_space, spaces.Box):
        return "TabularPolicy"
    return "CnnPolicy" if space is not None and has_images(space) else "MlpPolicy"


def _split(log: "Log", share: float, seed: int, by: str) -> tuple["Log", "Log | None", str]:
    """The episodes to learn from, those to estimate on, and why there are none of these."""
    if share == 0:
        return log, None, "No episodes were held out, because --test-share is 0."
    try:
        return *log.split(share, seed, by), ""
    except ValueError as error:
        if by == "time":
            raise
        return log, None, logs.with_flags(str(error))


def _train(model: "VAC", log: "Log", steps: int, args: argparse.Namespace) -> list[dict[str, object]]:
    """Train, and return what the logger held at each dump."""
    from stable_baselines3.common.logger import KVWriter
    from stable_baselines3.common.utils import configure_logger

    curves = []

    class Recorder(KVWriter):
        def write(
            self, key_values: dict[str, Any], key_excluded: dict[str, tuple[str, ...]], step: int = 0
        ) -> None:
            curves.append(dict(key_values))

        def close(self) -> None:
            pass

    logger = configure_logger(model.verbose, model.tensorboard_log, "VAC")
    logger.output_formats.append(Recorder())
    model.set_logger(logger)
    if args.conservatism == "auto" and not args.quiet:  # it may try candidates first, with no progress bar
        print("Choosing how to train...", file=sys.stderr, flush=True)
    interval = max(min(steps // 100, 50), steps // 1000, 1)  # a run may end long before `steps`
    model.learn_offline(
        log, steps, log_interval=interval, progress_bar=not args.quiet, conservatism=args.conservatism
    )
    return curves
