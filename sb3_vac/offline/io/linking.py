"""Work out which rows of a log follow one another, and give each its next state."""

import warnings

import numpy as np

from sb3_vac.inputs.arrays import take
from sb3_vac.inputs.spaces import Observations, arrays
from sb3_vac.offline.data.fields import Draft, Unchecked
from sb3_vac.replay.revisits import hash_rows

_SAMPLE = 2000  # rows compared when estimating what shuffled rows would look like
_BLOCK_BYTES = 2**24
_MOST_ENTRIES, _MOST_DONORS, _BLOCK = 64, 4000, 2048


def link_rows(draft: Draft, found: Unchecked) -> Draft:
    """Replaces `ends` with `continues` and, as far as they are known, `episodes` and `starts`."""
    rows = draft.rows
    ends, last = rows["ends"], rows.get("last")
    if "next_observations" in rows:
        continues = find_continues(rows["observations"], rows["next_observations"], ends)
    else:
        continues = ~ends
        _warn_about_guessed_order(found, rows["observations"], ends)
    draft = draft.with_parts(ends=None, continues=continues)
    # An id and a time settle the order, even if no next observation is exactly the following row's.
    if found.source.used.keys() >= {"episode_id", "time"} or ends.all() or continues.any():
        starts = np.append(True, (~continues if last is None else ends)[:-1])
        if last is not None and (gaps := np.count_nonzero(~ends & ~continues)):
            draft = draft.noting(f"In {gaps:,} rows the next observation is not the following row's.")
        return draft.with_parts(starts=starts, episodes=np.cumsum(starts) - 1)
    if last is None:
        return draft
    if rows["terminations"][last].all():  # they were taken for the ends, and are any rows at all
        raise ValueError(
            "The next observations show that the rows of each episode are out of order, so the last rows "
            "are unknown. Set `time`, or flag the ends in `terminations`."
        )
    draft = draft.with_parts(episodes=np.cumsum(last) - last)
    return draft.noting("The rows of each episode are shuffled. Set `time` to put them in order.")


def fill_next_states(draft: Draft, found: Unchecked) -> Draft:
    """Takes what is missing from the following row or, where an episode was cut off, from a similar row.

    Such a last row has its reward, and is known not to have terminated. To drop it would lose that outcome,
    and overstate how often episodes end, since a terminal last row stays. So it borrows the next state of the
    most similar row that went on (hot-deck imputation). `next_source` has where each next state came from.
    """
    rows = draft.rows
    continues, ended, sources = rows["continues"], rows["terminations"], rows["source"]
    sided = [part for part in ("observations", "action_masks") if part in rows]
    lacking = [part for part in sided if f"next_{part}" not in rows]
    following = np.arange(len(sources)) + continues
    nexts = {f"next_{p}": take(rows[p], following) if p in lacking else rows[f"next_{p}"] for p in sided}
    nexts["next_source"] = sources[following] if "observations" in lacking else sources
    known = np.ones(len(sources), bool) if "observations" in lacking else rows["has_next"]
    known = known & (continues | ended) if lacking else known
    if not known.all():
        wanted = " and ".join(f"`next_{part}`" for part in lacking) or "`next_observations`"
        cut, donors = np.flatnonzero(~known), np.flatnonzero(known & ~ended)
        if len(donors) == 0:
            raise ValueError(f"The log needs {wanted}, because no row is followed by its next step.")
        giver = np.arange(len(sources))
        giver[cut] = find_donors(rows["observations"], rows["actions"], cut, donors)
        nexts = {part: take(column, giver) for part, column in nexts.items()}
        draft = draft.noting(
            f"{len(cut):,} of {len(sources):,} rows have no next state, as their episodes were cut off. Each "
            f"takes that of the most similar row that went on. Pass {wanted} if you have them."
        )
    return draft.with_parts(has_next=None, **nexts)


def equal_rows(left: Observations, i: np.ndarray, right: Observations, j: np.ndarray) -> np.ndarray:
    """Whether left[i] equals right[j], compared in blocks so that a log of images is not copied whole."""
    equal = np.ones(len(i), dtype=bool)
    for a, b in zip(arrays(left), arrays(right), strict=True):
        size = max(1, _BLOCK_BYTES // a[0].nbytes)
        for start in range(0, len(i), size):
            block = slice(start, start + size)
            equal[block] &= (a[i[block]] == b[j[block]]).all(axis=tuple(range(1, a.ndim)))
    return equal


def find_continues(
    observations: Observations, next_observations: Observations, ends: np.ndarray
) -> np.ndarray:
    """True where row i + 1 is the next step of row i; all False for a shuffled log.

    :param ends: rows known to have no successor, the last row among them
    """
    continues = np.zeros(len(ends), dtype=bool)
    rows = np.flatnonzero(~ends)
    if len(rows) == 0:
        return continues
    matches = equal_rows(next_observations, rows, observations, rows + 1)
    # Discrete observations also match by chance. A log in order mismatches far less often than chance does.
    rng = np.random.default_rng(0)
    chance = equal_rows(
        next_observations, rng.choice(rows, 5 * _SAMPLE), observations, rng.choice(rows + 1, 5 * _SAMPLE)
    )
    if 1 - matches.mean() <= (1 - chance.mean()) / 2:
        continues[rows] = matches
    return continues


def looks_shuffled(observations: Observations, ends: np.ndarray) -> bool:
    """Whether neighbouring observations are no closer, and pair up no more regularly, than random ones."""
    rows = np.flatnonzero(~ends)
    if len(rows) < 100:
        return False
    rng = np.random.default_rng(0)
    row_bytes = sum(part[0].nbytes for part in arrays(observations))
    rows = rng.permutation(rows)[: np.clip(_BLOCK_BYTES // (8 * row_bytes), 100, _SAMPLE)]
    here, after = (
        np.hstack([part[i].reshape(len(i), -1) for part in arrays(observations)]).astype(np.float64)
        for i in (rows, rows + 1)
    )
    varies = np.ptp(after, axis=0) > 0
    if not varies.any():
        return False

    def spread(others: np.ndarray) -> tuple[float, int]:
        distance = np.abs(here - others)[:, varies] / after[:, varies].std(axis=0)
        return distance.mean(), len({pair.tobytes() for pair in np.hstack([here, others])})

    return bool(np.all(np.array(spread(after)) > 0.9 * np.array(spread(rng.permutation(after)))))


def _warn_about_guessed_order(found: Unchecked, observations: Observations, ends: np.ndarray) -> None:
    parts = found.source.used.keys()
    if "time" not in parts and looks_shuffled(observations, ends):
        warnings.warn(
            "The log has no `next_observations`, so each row takes the following row's observation, but "
            "neighbouring rows look unrelated. If they were shuffled, or interleave several envs, the "
            "transitions are wrong: pass `next_observations`, or `episode_id` and `time`.",
            stacklevel=5,
        )
    elif not parts & {"truncations", "dones", "episode_id"} and not ends.all():
        warnings.warn(
            "The log has neither `next_observations` nor `truncations`, so an episode that a time limit cut "
            "short runs on into the next one. Pass `truncations` (zeros if there were none) or `episode_id`.",
            stacklevel=5,
        )


def find_donors(
    observations: Observations, actions: np.ndarray, cut: np.ndarray, donors: np.ndarray
) -> np.ndarray:
    """For each of the rows `cut`, one of the rows `donors`: an equal one at random, or else the nearest."""
    rng, parts = np.random.default_rng(0), [*arrays(observations), actions]

    def entries(rows: np.ndarray) -> np.ndarray:
        flat = (part.reshape(len(part), -1) for part in parts)
        return np.hstack([part[:, :: -(-part.shape[1] // _MOST_ENTRIES)][rows] for part in flat], dtype=float)

    wanted, keys = hash_rows([entries(cut)]), hash_rows([entries(donors)])
    order = np.argsort(keys)
    first, end = (np.searchsorted(keys[order], wanted, side) for side in ("left", "right"))  # type: ignore[call-overload]
    drawn = first + (rng.random(len(cut)) * (end - first)).astype(int)
    chosen = donors[order[np.minimum(drawn, len(donors) - 1)]]

    sample = rng.permutation(donors)[:_MOST_DONORS]
    known = entries(sample)
    mean, unit = known.mean(axis=0), np.where(np.ptp(known, axis=0) > 0, known.std(axis=0), np.inf)
    unit[-actions.shape[1] :] /= 3  # another action tells less than another observation
    known = (known - mean) / unit
    unmatched = np.flatnonzero(first == end)
    for block in np.split(unmatched, range(_BLOCK, len(unmatched), _BLOCK)):
        closeness = 2 * (entries(cut[block]) - mean) / unit @ known.T - (known**2).sum(axis=1)
        chosen[block] = sample[closeness.argmax(axis=1)]
    return chosen
