"""Departures from the paper that CartPole and Acrobot do not tell apart, each on a task that does."""

from typing import Any

from defaults import TASKS, run
from scoring import parse_arguments, print_row

FIXED_SCALE = {"beta": 30, "ent_coef": 0, "policy_kwargs": {"scale_values": False}}
# The task, and the settings that switch the departure off.
DEPARTURES: dict[str, tuple[str, dict[str, Any]]] = {
    "natural-actor": ("table-taxi", {"actor_update": "gradient"}),
    "n-steps": ("pendulum", {"n_steps": 1}),
    "start-states": ("contexts", {"train_start_states": False}),
    "scale-small": ("cartpole-x0.01", FIXED_SCALE),
    "scale-large": ("cartpole-x100", FIXED_SCALE),
    "random-batches": ("table-taxi", {"replay_buffer_kwargs": {"sequential": True}}),
    "random-actions": ("table-frozenlake", {"exploration_eps": 0}),
    "second-sample": ("table-frozenlake", {"second_sample": "bff"}),
    # The paper's steps of 30 / beta, at about the beta that "auto" takes there.
    "per-visit": ("table-taxi", {"beta": 3000, "learning_rate": 0.01, "policy_kwargs": {"per_visit": False}}),
    "v-baseline": ("v-table", {"v_baseline": False}),
}


def main() -> None:
    args = parse_arguments(__doc__, DEPARTURES)
    print("| Switched off | Task | Median | Each seed |\n|---|---|---|---|")
    for name in args.only:
        task, settings = DEPARTURES[name]
        print_row([name, task], run(TASKS[task], args.seeds, settings | args.set))


if __name__ == "__main__":
    main()
