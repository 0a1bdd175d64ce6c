#!/bin/sh
# VAC's defaults, then each mode, each departure from the paper switched off, and the paper's algorithm.
# The arguments go to `sb3-vac compare`.
base=vac@defaults
exec sb3-vac compare --seeds 5 --first-seed 100 --clock cpu "$@" --algos \
    "defaults=$base" \
    "vanilla=$base:residual_mode=vanilla" \
    "clip=$base:residual_mode=clip" \
    "full gradient=$base:bootstrap_grad_weight=1" \
    "gradient actor=$base:actor_update=gradient" \
    "single steps=$base:n_steps=1" \
    "no start states=$base:train_start_states=False" \
    "fixed scale=$base:beta=30,ent_coef=0,policy_kwargs.scale_values=False" \
    "no LayerNorm=$base:policy_kwargs.layer_norm=False" \
    "SGD=$base:learning_rate=1e-6,policy_kwargs=dict(optimizer_class=th.optim.SGD)" \
    "in sequence=$base:replay_buffer_kwargs.sequential=True" \
    "uniform behavior=$base:behavior=uniform" \
    "no random actions=$base:exploration_eps=0" \
    "bff=$base:second_sample=bff" \
    "paper=vac_paper"
