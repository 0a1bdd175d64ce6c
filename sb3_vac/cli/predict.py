"""`sb3-vac predict`: choose an action for each row of a table that has no actions or rewards yet."""

import argparse
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sb3_vac.cli import logs, show

if TYPE_CHECKING:
    from sb3_vac.vac import VAC

_BATCH = 65_536


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="sb3-vac predict",
        description="Choose the deterministic policy's action for each row of a table, and write it as CSV "
        "beside the row's ids.",
        epilog="Example: sb3-vac predict visits_model.zip today.csv --output doses.csv",
    )
    logs.add_model_argument(parser)
    logs.add_table_arguments(
        parser, "The model remembers its own log's columns; name only those that differ."
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE.csv", help="(default: print the decisions)"
    )
    return logs.run(parser, argv, _predict)


def _predict(args: argparse.Namespace) -> None:
    output = args.output and logs.check_output(args.output, args.model, args.table)
    if output and output.suffix.lower() != ".csv":
        raise ValueError(f"--output must end in .csv, not be {output}.")
    with logs.noting_warnings() as warned, logs.stages(2, args.quiet) as begin:
        begin("loading the model")
        from sb3_vac.offline.data.summary import printable
        from sb3_vac.offline.io.cases import write_decisions

        model = logs.load_model(args)
        begin("deciding")
        ids, decisions, notes = logs.with_options(args, partial(_decide, model, args.table))
    for note in map(logs.with_flags, dict.fromkeys(notes)):
        if note not in warned:
            print(f"note: {printable(note)}", file=sys.stderr)
    write_decisions(output or sys.stdout, ids, decisions)
    if output:
        show(f"Wrote {len([*ids.values()][-1]):,} decisions to {output}")


def _decide(model: "VAC", path: Path, **options: Any) -> tuple[dict[str, Any], dict[str, Any], list[str]]:
    """The rows' ids, their actions, and what reading them noted."""
    import numpy as np

    from sb3_vac.inputs.arrays import take
    from sb3_vac.offline.codec import TableCodec
    from sb3_vac.offline.io.cases import action_columns, open_cases

    masks = options.get("action_masks")
    table, variables, columns, ids, used = open_cases(path, model.log_schema, **options)
    codec = TableCodec(model)
    batch = codec.read_cases(table, variables, columns, masks)
    if model.history:
        actions = [codec.decide_in_order(table, batch, used)]
    else:
        actions = [
            model.policy.predict_flat(
                take(batch.observations, rows),
                deterministic=True,
                action_masks=None if batch.masks is None else batch.masks[rows],
            )[0]
            for rows in np.split(np.arange(len(table)), range(_BATCH, len(table), _BATCH))
        ]
    return (
        ids,
        action_columns(np.concatenate(actions), model.log_schema, model.flat_action_space),
        table.notes,
    )
