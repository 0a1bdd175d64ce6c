"""Values, probabilities and data frames."""

import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from numpy.testing import assert_allclose, assert_array_equal
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from sb3_vac import VAC
from sb3_vac.common.envs import SpacesOnlyEnv
from sb3_vac.offline import read_log
from tests.helpers import MaskedEnv, randomize

BOX = spaces.Box(-1, 1, (2,))
SMALL = {"buffer_size": 1000, "seed": 0}


def one_step_log(actions, rewards):
    ones = np.ones(len(rewards))
    observations = np.zeros((len(rewards), 2))
    return {
        "obs": observations,
        "next_obs": observations,
        "action": actions,
        "reward": rewards,
        "terminated": ones,
    }


@pytest.mark.parametrize("is_box", [False, True])
def test_q_values_are_in_the_rewards_units(is_box):
    actions = np.tile([10, 20], 100) if is_box else np.tile([0, 1], 100)
    space = spaces.Box(10, 20, (1,)) if is_box else spaces.Discrete(2)
    model = VAC.from_spaces("MlpPolicy", BOX, space, learning_rate=3e-3, ent_coef=0, **SMALL)
    model.learn_offline(one_step_log(actions, np.tile([-300, 500], 100)), 300, conservatism=0)
    values = model.q_values(np.zeros((2, 2)), actions[:2])
    assert_allclose(values, [-300, 500], atol=40)
    if is_box:
        with pytest.raises(ValueError, match="Pass those to value"):
            model.q_values(np.zeros(2))
        with pytest.raises(ValueError, match="no list of probabilities"):
            model.action_probs(np.zeros(2))
    else:
        assert_allclose(model.q_values(np.zeros(2)), [values], rtol=1e-5)


def test_q_values_undo_vec_normalize():
    env = VecNormalize(DummyVecEnv([lambda: SpacesOnlyEnv(BOX, spaces.Discrete(2))]))
    model = VAC("MlpPolicy", env, **SMALL)
    model.policy.track_rewards(1.0, 1)
    before = model.q_values(np.ones(2))
    env.ret_rms.var = np.float64(25)
    assert_allclose(model.q_values(np.ones(2)), 5 * before, rtol=1e-5)


def test_probabilities_are_those_of_predict_and_heed_masks():
    model = VAC.from_spaces("TabularPolicy", spaces.Discrete(3), spaces.MultiDiscrete([3, 2]), **SMALL)
    randomize(model.policy)
    masks = np.array([True, False, True, True, True])
    probs = model.action_probs(1, masks)
    th.manual_seed(0)
    drawn = model.predict(np.ones(4000, int), action_masks=masks)[0]
    shares = np.concatenate([np.bincount(drawn[:, 0]), np.bincount(drawn[:, 1])]) / 4000
    assert_allclose(probs, [shares], atol=0.03)
    assert probs[0, 1] == 0 < model.action_probs(1)[0, 1]

    values = model.q_values(1, action_masks=masks)
    assert np.isinf(values).tolist() == [(~masks).tolist()]
    assert model.q_values(1, [2, 0]) == pytest.approx(values[0, 2] + values[0, 3])


def test_v_has_no_q_values():
    model = VAC.from_spaces("TabularPolicy", spaces.Discrete(3), spaces.Discrete(2), formulation="v", **SMALL)
    with pytest.raises(ValueError, match="learns no Q values"):
        model.q_values(0)


@pytest.mark.parametrize("policy", ["MlpPolicy", "TabularPolicy"])
def test_a_saved_model_answers_a_data_frame_in_its_own_words(tmp_path, policy):
    pandas = pytest.importorskip("pandas")
    rng = np.random.default_rng(0)
    frame = pandas.DataFrame({"ward": rng.choice(["ICU", "Süd"], 400), "bed": rng.integers(1, 3, 400)})
    frame["dose"] = rng.choice(["high", "low"], 400)
    frame = frame.assign(
        reward=1.0 * ((frame.ward == "ICU") == (frame.dose == "high")), episode_id=range(400)
    )
    log = read_log(frame, observations=["bed", "ward"], actions="dose")
    VAC.from_log(policy, log, **SMALL).learn_offline(log, 300).save(tmp_path / "model")
    model = VAC.load(tmp_path / "model")

    new = pandas.DataFrame({"note": "x", "WARD": ["Süd", "ICU"], "bed": [1, 2]}, index=["a", "b"])
    assert model.predict(new, deterministic=True)[0].tolist() == ["low", "high"]
    assert model.predict(new.loc["a"], deterministic=True)[0] == "low"
    for table in (model.action_probs(new), model.q_values(new)):
        assert table.idxmax(axis=1).to_dict() == {"a": "low", "b": "high"}
    assert_allclose(model.q_values(new, ["high", "high"]), model.q_values(new)["high"])
    only_low = pandas.DataFrame({"low": [True, True], "high": [False, False]})
    assert model.predict(new, action_masks=only_low)[0].tolist() == ["low", "low"]
    with pytest.raises(ValueError, match="row 1, column `WARD`: 'Nord' is not among"):
        model.predict(new.assign(WARD=["ICU", "Nord"]))
    with pytest.raises(ValueError, match="no column `bed`"):
        model.predict(new.drop(columns="bed"))

    # What training did to keep the policy near the log is inside the export too.
    model.export(tmp_path / "policy.pt2")
    rows = read_log(log, like=model).observations
    exported = th.export.load(tmp_path / "policy.pt2").module()(th.tensor(rows))
    assert_array_equal(np.array(["high", "low"])[exported], model.predict(frame, deterministic=True)[0])


def test_a_saved_model_knows_that_its_export_needs_masks(tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr(
        "sb3_vac.policies.export.export_policy", lambda _, __, masked, *___: asked.append(masked)
    )
    for masks in ({}, {"action_masks": np.ones((2, 2))}):
        log = read_log(one_step_log([0, 1], [0, 1]) | masks)
        VAC.from_log("MlpPolicy", log, **SMALL).learn_offline(log, 0).save(tmp_path / "model")
        VAC.load(tmp_path / "model").export("policy.onnx")
    assert asked == [False, True]


def test_mask_columns_of_a_frame_are_honoured():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"obs_0": [0.5, 1.5, 2.5], "action": ["fix", "wait", "sell"], "reward": 1})
    masks = pandas.DataFrame({"may wait": [0, 1, 1], "may fix": [1, 0, 1], "may sell": [0, 0, 1]})
    log = read_log(frame.join(masks), action_masks=list(masks), episode_id=False)
    model = VAC.from_log("MlpPolicy", log, **SMALL).learn_offline(log, 0)
    today, allowed = frame[["obs_0"]], masks[["may fix", "may sell", "may wait"]] == 1
    assert model.predict(today.join(masks))[0][:2].tolist() == ["fix", "wait"]
    assert model.predict(today.join(masks).iloc[1])[0] == "wait"
    assert_array_equal(model.action_probs(today.join(masks)) > 0, allowed)
    assert_array_equal(np.isfinite(model.q_values(today, action_masks=masks)), allowed)
    both = model.action_probs(today.join(masks), action_masks=[True, False, True])
    assert_array_equal(both > 0, allowed & [True, False, True])
    with pytest.raises(ValueError, match="no mask columns"):
        model.predict(today)
    assert len(model.predict(today, action_masks=False)[0]) == len(today)
    with pytest.raises(ValueError, match="no column `may fix`"):
        model.predict(today.join(masks.drop(columns="may fix")))


def test_array_actions_with_gaps_stay_the_users_numbers(tmp_path):
    data = one_step_log(np.tile([0, 250, 500], 20), np.tile([0, 1, 0], 20))
    model = VAC.from_log("MlpPolicy", data, learning_rate=3e-3, **SMALL).learn_offline(
        data, 100, conservatism=0
    )
    assert model.predict(np.zeros(2), deterministic=True)[0] == 250
    assert model.q_values(np.zeros(2), [500]) == model.q_values(np.zeros(2))[0, 2]
    later = one_step_log([500, 250], [0, 1])
    for source in (later, read_log(later)):
        assert read_log(source, like=model).actions.ravel().tolist() == [2, 1]
    assert read_log(read_log(later), BOX, spaces.Discrete(501)).actions.ravel().tolist() == [500, 250]
    model.export(tmp_path / "policy.pt2")
    assert th.export.load(tmp_path / "policy.pt2").module()(th.zeros(2, 2)).tolist() == [250, 250]


def test_a_log_without_masks_is_refused_for_a_model_that_needs_them():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"obs_0": [0.5, 1.5], "action": [0, 1], "reward": [1, 2], "terminated": [1, 1]})
    model = VAC("MlpPolicy", MaskedEnv(spaces.Box(0, 2, (1,)), spaces.Discrete(2)), **SMALL)
    with pytest.raises(ValueError, match="no mask columns"):
        read_log(frame, like=model)
    assert len(read_log(frame, like=model, action_masks=False, verbose=False)) == 2
