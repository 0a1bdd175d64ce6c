"""Logs as tables: columns, labels, episodes and inferred spaces."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from gymnasium import spaces
from numpy.testing import assert_array_equal

from sb3_vac.offline import Log, read_log

pandas = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

COLUMNS = {"observations": ["pulse", "ward"], "actions": "dose", "rewards": "gain", "episode_id": "patient"}
ARRAYS = (
    "observations",
    "next_observations",
    "actions",
    "rewards",
    "terminations",
    "truncations",
    "continues",
)


def visits(**changes):
    frame = pandas.DataFrame(
        {
            "patient": ["p2", "p2", "p2", "p10", "p10", "p11"],
            "step": [0, 1, 2, 0, 1, 0],
            "pulse": [60.5, 61, 62, 70, 71, 80],
            "ward": ["Süd", "ICU", "ICU", "Süd", "Süd", "ICU"],
            "dose": ["low", "None", "high", "low", "low", "high"],
            "gain": [0, 0.5, 1, 0, -1, 2],
            "nurse": "Kim",
        }
    )
    return frame.assign(**changes)


def numbered(rows=6, **changes):
    steps = np.arange(rows)
    columns = {f"obs_{i}": steps + i / 16 for i in range(11)} | {
        f"next_obs_{i}": steps + 1 + i / 16 for i in range(11)
    }
    return pandas.DataFrame(
        columns | {"action": steps % 2, "reward": 1.0, "terminated": steps % 3 == 2} | changes
    )


def assert_same(log, expected):
    for name in (*ARRAYS, "episodes", "starts"):
        assert_array_equal(getattr(log, name), getattr(expected, name), err_msg=name)
    assert (log.observation_space, log.action_space) == (expected.observation_space, expected.action_space)


def model_of(log):
    """What `like` needs of a model, after a round trip through JSON."""
    schema = json.loads(json.dumps(log.schema))
    return SimpleNamespace(
        observation_space=log.observation_space, action_space=log.action_space, log_schema=schema
    )


def test_a_table_with_text(capsys):
    log = read_log(visits(), **COLUMNS)
    assert log.observations.tolist() == [
        [60.5, 0, 1],
        [61, 1, 0],
        [62, 1, 0],
        [70, 0, 1],
        [71, 0, 1],
        [80, 1, 0],
    ]
    assert log.next_observations[:, 0].tolist() == [61, 62, 62, 71, 71, 80]
    assert log.actions.ravel().tolist() == [1, 2, 0, 1, 1, 0]
    assert log.action_space == spaces.Discrete(3)
    assert log.episodes.tolist() == [0, 0, 0, 1, 1, 2]
    assert log.terminations.tolist() == [False, False, True, False, True, True]
    assert log.returns(0.5).tolist() == [0.5, -0.5, 2]
    printed = " ".join(capsys.readouterr().out.split())
    for fact in (
        "rows: 6",
        "episodes: 3 of 1 to 3 steps",
        "mean 0.8333, from -1 to 2",
        "'high' ×2, 'low' ×3, 'None' ×1",
        "ignored: nurse",
        "read as terminated",
        "Set `last_rows` to 'truncated'",
    ):
        assert fact in printed
    read_log(visits(), **COLUMNS, verbose=False)
    assert capsys.readouterr().out == ""


def test_every_format_gives_the_same_log(tmp_path):
    frame = visits()
    frame.to_csv(tmp_path / "a.csv")
    frame.to_csv(tmp_path / "b.tsv.gz", sep="\t", index=False, encoding="utf-16")
    frame.rename(columns=str.upper).to_csv(
        tmp_path / "c.csv", sep=";", decimal=",", index=False, encoding="cp1252"
    )
    frame.to_parquet(tmp_path / "d.parquet")
    frame.to_excel(tmp_path / "e.xlsx", startrow=2)
    for source in (*tmp_path.iterdir(), frame.to_dict("list"), frame.set_index(["patient", "step"])):
        assert_same(read_log(source, **COLUMNS), read_log(frame, **COLUMNS))


def test_usual_names_in_any_case_and_order(tmp_path):
    frame = numbered()
    arrays = {"obs": frame.iloc[:, :11].to_numpy(), "next_obs": frame.iloc[:, 11:22].to_numpy()}
    expected = read_log(
        arrays | {name: frame[name].to_numpy() for name in ("action", "reward", "terminated")}
    )
    assert_same(read_log(frame[sorted(frame)].rename(columns=str.title)), expected)
    assert_same(read_log({name: frame[name].to_numpy() for name in frame}), expected)

    in_cells = frame.iloc[:, 22:].assign(**{name: list(rows) for name, rows in arrays.items()})
    in_cells.to_csv(tmp_path / "cells.csv")
    in_cells.to_parquet(tmp_path / "cells.parquet")
    for source in (in_cells, *tmp_path.iterdir()):
        assert_same(read_log(source), expected)


def test_d4rl(tmp_path):
    h5py = pytest.importorskip("h5py")
    data = {"observations": np.eye(4), "actions": [[-0.9999], [0.3], [1.5], [0]], "rewards": np.ones(4)}
    data["terminals"], data["timeouts"] = [0, 1, 0, 1], np.zeros(4)
    with h5py.File(tmp_path / "log.hdf5", "w") as file:
        file.update(data | {"metadata/algorithm": "SAC"})
        file.create_dataset("infos/huge", (2**40,), "f8", chunks=(1024,))
    log = read_log(tmp_path / "log.hdf5")
    assert_same(log, read_log(data))
    assert log.action_space == spaces.Box(-1, 1.5, (1,))
    with h5py.File(tmp_path / "log.hdf5", "a") as file:
        file.create_dataset("next_observations", (2**40,), "f8", chunks=(1024,))
    with pytest.raises(ValueError, match="past the limit"):
        read_log(tmp_path / "log.hdf5")


# ---- episodes


def test_rows_in_any_order():
    expected = read_log(visits(), **COLUMNS)
    assert_same(read_log(visits().iloc[[5, 4, 1, 2, 3, 0]], **COLUMNS), expected)
    interleaved = visits().iloc[[0, 3, 1, 5, 4, 2]].drop(columns="step")
    assert_same(read_log(interleaved, **COLUMNS), expected)
    dated = (
        visits(step=["31.01.2024", "01.02.2024", "02.02.2024"] * 2).iloc[::-1].rename(columns={"step": "day"})
    )
    assert_same(read_log(dated, **COLUMNS, time="day"), expected)


def test_tied_times_are_refused_only_if_rows_must_move():
    tied = visits(step=[0, 1, 1, 0, 1, 0])
    assert "1 rows repeat the `step`" in read_log(tied, **COLUMNS).summary()
    with pytest.raises(ValueError, match="row 4, column `step`: 1 occurs twice"):
        read_log(tied.iloc[::-1], **COLUMNS)
    assert read_log(tied.iloc[::-1], **COLUMNS, time=False).rewards[0] == 2


@pytest.mark.parametrize(("flags", "choice"), [({}, "truncated"), ({"terminated": False}, None)])
def test_last_rows_as_truncated(flags, choice):
    log = read_log(visits(**flags), **COLUMNS, last_rows=choice)
    assert log.next_observations[log.continues, 0].tolist() == [61, 62, 71]
    assert log.episodes.tolist() == [0, 0, 0, 1, 1, 2] and not log.terminations.any()
    assert "read as truncated" in " ".join(log.summary().split())


def test_a_fixed_length_that_no_observation_shows_is_noted():
    patients, steps = np.divmod(np.arange(90), 3)
    frame = pandas.DataFrame({"episode_id": patients, "step": steps, "obs_0": patients + steps / 4})
    frame = frame.assign(action=0, reward=1)
    assert "terminates after 3 steps" in read_log(frame).source.notes[-1]
    assert "terminates after" not in read_log(frame, observations=["obs_0", "step"]).source.notes[-1]


def test_shuffled_rows_have_no_last_row_to_terminate():
    frame = numbered(600, episode_id=np.arange(600) // 30, terminated=np.arange(600) % 30 == 29)
    frame = frame.sample(frac=1, random_state=0)
    log = read_log(frame)
    assert log.starts is None and log.terminations.sum() == 20 and len(log.split(0.2)[1]) == 120
    with pytest.raises(ValueError, match="out of order"):
        read_log(frame.drop(columns="terminated"))


def test_ids_among_arrays():
    data = {"obs": np.arange(6.0), "action": [0, 1] * 3, "reward": np.arange(6), "episode_id": list("ababab")}
    log = read_log(data)
    assert log.observations.ravel().tolist() == [0, 2, 4, 1, 3, 5]
    assert log.next_observations.ravel().tolist() == [2, 4, 4, 3, 5, 5]
    assert read_log(data | {"t": -np.arange(6)}).rewards.tolist() == [4, 2, 0, 5, 3, 1]


def test_ids_that_only_look_equal_as_numbers(tmp_path):
    visits(patient=["1.1"] * 3 + ["1.10"] * 2 + ["01.1"]).to_csv(tmp_path / "log.csv")
    assert sorted(np.bincount(read_log(tmp_path / "log.csv", **COLUMNS).episodes)) == [1, 2, 3]


def test_a_terminal_row_may_leave_its_next_observation_empty():
    frame = numbered()
    frame.iloc[2, 11:22] = np.nan
    assert_array_equal(read_log(frame).next_observations[2], read_log(frame).observations[2])
    frame.iloc[3, 11:22] = np.nan
    with pytest.raises(ValueError, match="row 3, column `next_obs_0`: the cell is empty"):
        read_log(frame)


def test_split_holds_out_whole_episodes():
    log = read_log(numbered(60))
    train, test = log.split(0.2, seed=1)
    assert (len(train), len(test)) == (48, 12)
    assert sorted([*train.observations[:, 0], *test.observations[:, 0]]) == list(range(60))
    assert test.episodes.tolist() == np.repeat(range(4), 3).tolist()
    assert (
        test.starts.tolist() == [True, False, False] * 4
        and test.continues.tolist() == [True, True, False] * 4
    )
    assert_same(log.split(0.2, seed=1)[1], test)
    assert not np.array_equal(log.split(0.2, seed=2)[1].observations, test.observations)
    with pytest.raises(ValueError, match="shuffled"):
        read_log(numbered(600).sample(frac=1, random_state=0)).split()
    with pytest.raises(ValueError, match="one episode"):
        read_log(numbered(3)).split()
    with pytest.raises(ValueError, match="between 0 and 1"):
        log.split(1)


# ---- spaces and labels


@pytest.mark.parametrize(
    ("doses", "space", "actions"),
    [
        ([1, 2, 3], spaces.Discrete(3, start=1), [1, 2, 3]),
        ([0, 500, 250], spaces.Discrete(3), [0, 2, 1]),
        ([0.25, 1.9997, 0.5], spaces.Box(0.25, 2, (1,)), [0.25, 1.9997, 0.5]),
        ([True, False, True], spaces.Discrete(2), [1, 0, 1]),
    ],
)
def test_inferred_actions(doses, space, actions):
    log = read_log(visits(dose=doses * 2), **COLUMNS)
    assert log.action_space == space
    assert log.actions.ravel()[:3] == pytest.approx(actions)


def test_numbers_as_categories():
    log = read_log(visits(dose=[0.5, 1.5] * 3, ward=[7, 9, 7] * 2), **COLUMNS, categories=["dose", "ward"])
    assert (log.action_space, log.observations[1].tolist()) == (spaces.Discrete(2), [61, 0, 1])


def test_labels_that_look_alike_are_noted_and_bands_are_labels():
    assert (
        "kept apart: 'ICU', 'icu.'" in read_log(visits(ward=["ICU", "icu."] * 3), **COLUMNS).source.notes[0]
    )
    log = read_log(visits(ward=["(0, 5]", "(5, 10]"] * 3), **COLUMNS)
    assert log.observations[0].tolist() == [60.5, 1, 0]


def test_states_for_a_table():
    log = read_log(visits(pulse=[3, 4, 5, 3, 4, 5]), **COLUMNS)
    states = log.as_states()
    assert states.observation_space == spaces.MultiDiscrete([6, 2])
    assert states.observations[:2].tolist() == [[3, 1], [4, 0]]
    assert_same(read_log(log, like=model_of(states)), states)
    sparse = read_log(visits(pulse=[10115, 90210] * 3), **COLUMNS).as_states()
    assert sparse.observation_space == spaces.MultiDiscrete([2, 2])
    with pytest.raises(ValueError, match=r"`pulse` holds 60\.5"):
        read_log(visits(), **COLUMNS).as_states()


def test_a_later_log_takes_the_models_labels():
    log = read_log(visits(), **COLUMNS)
    later = visits().iloc[3:5, ::-1]  # one ward and one dose
    assert_same(read_log(later, like=model_of(log)), log.take([3, 4]))
    alone = read_log(later, **COLUMNS | {"observations": ["ward", "pulse"]})
    assert_same(read_log(alone, like=model_of(log)), log.take([3, 4]))
    with pytest.raises(ValueError, match=r"row 0, column `ward`: 'Nord' is not among .*'ICU', 'Süd'"):
        read_log(visits(ward="Nord"), like=model_of(log))
    with pytest.raises(ValueError, match="'max' is not among"):
        read_log(read_log(visits(dose="max"), **COLUMNS), like=model_of(log))


def test_later_actions_may_pass_inferred_bounds():
    model = model_of(read_log(visits(dose=[0.5, 1.5] * 3), **COLUMNS))
    assert read_log(visits(dose=[0.5, 1.6] * 3), like=model).actions.max() == pytest.approx(1.6)


def test_masks_go_with_labels_by_name():
    masks = {
        "action_mask_none": [0, 1, 0, 0, 0, 0],
        "action_mask_low": 1,
        "action_mask_high": [0, 0, 1, 0, 0, 1],
    }
    assert read_log(visits(**masks), **COLUMNS).action_masks[:3].tolist() == [[0, 1, 0], [0, 1, 1], [1, 1, 0]]
    with pytest.raises(ValueError, match="row 0, column `dose`: 'low' is forbidden"):
        read_log(visits(**masks | {"action_mask_low": 0}), **COLUMNS)


def test_tuples_and_nested_dicts():
    rest = {"actions": [0, 1, 0], "rewards": [0, 0, 1], "terminations": [0, 0, 1], "truncations": [0, 0, 0]}
    pairs, action_space = spaces.Tuple([spaces.Discrete(4), spaces.Discrete(2)]), spaces.Discrete(2)
    for data in (
        rest | {"obs": [(1, 0), (2, 1), (3, 1)]},
        rest | {"obs": ([1, 2, 3], [0, 1, 1])},
        pandas.DataFrame(rest | {"obs_0": [1, 2, 3], "obs_1": [0, 1, 1]}),
    ):
        assert read_log(data, pairs, action_space).observations.tolist() == [[1, 0], [2, 1], [3, 1]]

    nested = spaces.Dict(arm=spaces.Dict(angle=spaces.Box(0, 9, (1,))), hand=pairs)
    for data in (
        rest | {"obs": [{"arm": {"angle": [i + 0.5]}, "hand": (i, 1)} for i in range(3)]},
        rest | {"obs": {"arm": {"angle": [0.5, 1.5, 2.5]}, "hand": ([0, 1, 2], [1, 1, 1])}},
        pandas.DataFrame(rest | {"obs/hand/1": 1, "obs/hand/0": [0, 1, 2], "obs/arm/angle": [0.5, 1.5, 2.5]}),
    ):
        found = read_log(data, nested, action_space).observations
        assert {key: part[2, 0] for key, part in found.items()} == {
            "arm/angle": 2.5,
            "hand/0": 2,
            "hand/1": 1,
        }


def test_a_log_made_by_hand():
    log = read_log(numbered())
    assert_same(read_log(Log(*(getattr(log, name) for name in ARRAYS))), log)


# ---- what is missing or ambiguous


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (visits(), {"observations": None}, "no `observations` under a usual name.*`patient`, `step`"),
        (visits(), {"rewards": "pay"}, "no column `pay`"),
        (visits(), {"episode_id": None}, "nothing marks where episodes end.*patient"),
        (visits(), {"observations": ["pulse", "gain"]}, "`gain` is named twice"),
        (visits(), {"categories": "nurse"}, "neither an observation nor an action"),
        (visits(), {"last_rows": "ended"}, "last_rows must be one of"),
        (visits(), {"action_space": spaces.Discrete(4)}, "labels 'high', 'low', 'None', which do not fit"),
        (visits(), {"observation_space": spaces.Box(0, 99, (2,))}, "make 3 numbers"),
        (visits(pulse=[1, 2, 3, "4O", 5, 6]), {}, "line 5, column `pulse`: '4O' is not a number"),
        (visits(pulse=[1, 2, 1e300, 4, 5, 6]), {}, "line 4, column `pulse`"),
        (visits(dose=["a", None] * 3), {}, "line 3, column `dose`: the cell is empty.* 3 rows are affected"),
        (visits(patient=[1, 1, None, 2, 2, 2]), {}, "line 4, column `patient`: the cell is empty"),
        (
            visits(terminated=[0, 0, 1, 0, "maybe", 1]),
            {},
            "line 6, column `terminated`: 'maybe' is not a flag",
        ),
        (visits(next_pulse=1), {}, "Give each column a next one"),
        (numbered().drop(columns="obs_4"), dict.fromkeys(COLUMNS), "`obs_3` is followed by `obs_5`"),
        (
            numbered(30, obs_0=[f"{i} kg" for i in range(30)], next_obs_0="1 kg"),
            dict.fromkeys(COLUMNS),
            "units",
        ),
    ],
)
def test_bad_tables_are_explained(tmp_path, frame, options, message):
    frame.to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(ValueError, match=message):
        read_log(tmp_path / "log.csv", **COLUMNS | options)


def test_the_size_limit_covers_one_hot_labels():
    with pytest.raises(ValueError, match="a column for each label, need about 336 bytes"):
        read_log(visits(ward=list("abcdef")), **COLUMNS, max_bytes=335)


def test_options_that_cannot_apply_are_refused():
    data = {"obs": [0.5], "action": [0], "reward": [1], "terminated": [1]}
    for source, option in ((data, {"decimal": ","}), (data, {"last_rows": "truncated"})):
        with pytest.raises(ValueError, match="applies to"):
            read_log(source, **option)
    with pytest.raises(ValueError, match="read already"):
        read_log(read_log(numbered()), rewards="gain")


def test_the_summary_sends_no_commands_to_the_terminal():
    assert "\x1b" not in read_log(visits(**{"\x1b[2J": 1}), **COLUMNS).summary()


@pytest.mark.parametrize(
    ("actions", "space"),
    [
        ([0, 1, 3], spaces.Discrete(4)),
        ([1, 2, 3], spaces.Discrete(3, start=1)),
        ([0, 250, 500], spaces.Discrete(3)),
        ([-1.0, 1.0], spaces.Discrete(2)),
        (range(150), spaces.Discrete(150)),
        (np.arange(150.0), spaces.Box(0, 150, (1,))),
        (range(1, 151), spaces.Box(0, 150, (1,))),
    ],
)
def test_arrays_and_tables_infer_the_same_actions(tmp_path, actions, space):
    data = {"obs": np.linspace(0, 1, 2 * len(actions)), "action": np.tile(actions, 2)}
    data["reward"] = data["obs"]
    (tmp_path / "log.csv").write_text(
        pandas.DataFrame(data).to_csv(index=False) + ",,\n" * (data["action"].dtype == int)
    )
    arrays, table = (read_log(source, episode_id=False) for source in (data, tmp_path / "log.csv"))
    assert arrays.action_space == space
    assert_same(arrays, table)


def test_cells_and_times_as_libraries_store_them(tmp_path):
    expected = read_log(visits(), **COLUMNS)
    days = pandas.to_datetime(visits().step, unit="D")
    for times in (
        days.dt.to_period("D"),
        days.astype("timestamp[ns][pyarrow]"),
        days.astype("date32[pyarrow]"),
    ):
        assert_same(read_log(visits(step=times).iloc[::-1], **COLUMNS), expected)
    for text in ("[np.float32(1.5), np.int64(-2)]", "array([ 1.5, -2. ], dtype=float32)", "(1.5, -2)"):
        assert read_log(visits(dose=text), **COLUMNS).actions[0].tolist() == [1.5, -2]
    visits(dose=np.full((6, 2, 3), 0.5).tolist()).to_parquet(tmp_path / "log.parquet")
    assert read_log(tmp_path / "log.parquet", **COLUMNS).actions.shape == (6, 6)


def test_what_is_no_table_is_called_by_its_name(tmp_path):
    visits().to_stata(tmp_path / "log.dta", version=118)
    lazy = type("Lazy", (), {"columns": [], "iloc": None, "compute": None})()
    for source, words in ((tmp_path, "is a folder"), (tmp_path / "log.dta", "Stata"), (lazy, "compute")):
        with pytest.raises((ValueError, OSError), match=words):
            read_log(source, **COLUMNS)


def test_an_unused_extension_column_of_a_parquet_file_is_no_obstacle(tmp_path):
    import pyarrow
    import pyarrow.parquet

    tensors = pyarrow.FixedShapeTensorArray.from_numpy_ndarray(np.zeros((4, 2, 2)))
    columns = {"obs_0": [0.5, 1, 2, 3], "action": [0, 1, 0, 1], "reward": [1, 2, 3, 4], "details": tensors}
    pyarrow.parquet.write_table(pyarrow.table(columns), tmp_path / "log.parquet")
    assert read_log(tmp_path / "log.parquet", episode_id=False, verbose=False).rewards.tolist() == [
        1,
        2,
        3,
        4,
    ]
