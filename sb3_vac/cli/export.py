"""`sb3-vac export`: write a model's policy as ONNX, a torch program or a C header."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from sb3_vac.cli import logs, show


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="sb3-vac export",
        description="Write a model's deterministic policy as a file that runs without sb3-vac.",
        epilog="Example: sb3-vac export visits_model.zip policy.onnx",
    )
    logs.add_model_argument(parser)
    parser.add_argument(
        "file", metavar="FILE", type=Path, help="ends in .onnx, in .pt2 for a torch program, or in .h for C"
    )
    parser.add_argument(
        "--action-masks",
        action=argparse.BooleanOptionalAction,
        help="take masks as the last input (default: if the model learned with masks)",
    )
    return logs.run(parser, argv, _export)


def _export(args: argparse.Namespace) -> None:
    path = logs.check_output(args.file, args.model)
    with logs.stages(2, args.quiet) as begin:
        begin("loading the model")
        from sb3_vac.offline.data.blanks import imputation
        from sb3_vac.offline.data.schema import show_labels, variables_of
        from sb3_vac.policies.export import check_target

        check_target(path)
        model = logs.load_model(args)
        begin("exporting")
        model.export(path, args.action_masks)
    if path.suffix.lower() == ".h":
        show(f"Wrote {path}. Its first comment says how to call it.")
        return
    show(f"Wrote {path}: a batch from {model.observation_space} in, a batch from {model.action_space} out.")
    if (memory := model.policy.memory) is not None:
        show(
            f"It also takes and returns a state, of shape {memory.shape} a row: zeros at an episode's start."
        )
    if model.codec and (described := model.codec.describe()):
        show(f"Each observation holds {show_labels(described['observation_entries'])}.")
        if imputation(variables_of(model.log_schema, "observations"), model.observation_space):
            show("Pass NaN for a blank: the file fills it in, and sets its flag if it has one.")
        for name, labels in described["action_labels"].items():
            show(f"{name!r} is a position, from 0, in {show_labels(labels)}.")
        show("The file's metadata has these names in full, under the key sb3_vac.")
