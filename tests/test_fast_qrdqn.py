from pathlib import Path

import torch as th
import yaml
from sb3_contrib import QRDQN

from benchmarks.fast_qrdqn import FastQRDQN
from sb3_vac.zoo import configs


def test_fast_qrdqn_takes_qrdqns_steps():
    def train(algorithm, steps):
        settings = {"learning_starts": 50, "learning_rate": 1e-2, "policy_kwargs": {"n_quantiles": 7}}
        settings |= {"target_update_interval": 20, "exploration_final_eps": 0.3}
        return algorithm("MlpPolicy", "CartPole-v1", seed=0, device="cpu", **settings).learn(steps)

    plain, fast, untrained = train(QRDQN, 120), train(FastQRDQN, 120), train(QRDQN, 40)
    weights = [model.policy.parameters_to_vector() for model in (plain, fast, untrained)]
    th.testing.assert_close(weights[1], weights[0], atol=1e-4, rtol=0)
    assert abs(weights[0] - weights[2]).max() > 0.05
    assert (fast.replay_buffer.actions == plain.replay_buffer.actions).all()


def test_the_published_qrdqn_settings_are_the_zoos():
    path = Path(__file__).parents[1] / "results" / "qrdqn.yml"
    for env in yaml.safe_load(path.read_text()):
        assert configs.load_hyperparams("qrdqn", env, str(path)) == configs.load_hyperparams("qrdqn", env)
