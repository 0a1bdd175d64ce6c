"""Put a log's rows in order by episode, settle how each ended, and find those that hang together."""

from dataclasses import replace

import numpy as np
from scipy.special import fdtrc

from sb3_vac.inputs.arrays import refuse_rows, take
from sb3_vac.inputs.spaces import arrays
from sb3_vac.offline.data.fields import Draft, Unchecked, check_masks

LAST_ROWS = ("terminated", "truncated")

_LEAST_CLUSTERS = 5  # fewer are a feature of the cases, or envs side by side, and no sample of anything
_SIGNIFICANCE = 0.02


def find_order(draft: Draft, found: Unchecked) -> Draft:
    """Sets the order of rows that puts each episode together and in time."""
    ids, times = draft.rows.get("episode_id"), draft.rows.get("time")
    if times is not None:
        draft = draft.with_parts(time=None, times=times.view(np.int64) if times.dtype.kind in "mM" else times)
        if not found.single_steps:
            return _sort_by_time(draft, found, np.zeros(len(times), np.int8) if ids is None else ids, times)
    if ids is None:
        return draft
    heads = ids[np.flatnonzero(np.append(True, ids[1:] != ids[:-1]))]
    if len(np.unique(heads)) == len(heads):
        return draft
    _, firsts, codes = np.unique(ids, return_index=True, return_inverse=True)
    draft = replace(draft, order=np.argsort(firsts[codes], kind="stable"))
    return draft.noting("Episodes were interleaved. Within each, the rows were kept in their order.")


def _sort_by_time(draft: Draft, found: Unchecked, ids: np.ndarray, times: np.ndarray) -> Draft:
    # Episodes are sorted by id, so that the same rows in any order give the same log and the same split.
    in_order = ((ids[1:] > ids[:-1]) | ((ids[1:] == ids[:-1]) & (times[1:] >= times[:-1]))).all()
    order = np.arange(len(ids)) if in_order else np.lexsort((times, ids))
    sorted_ids, sorted_times = (ids, times) if in_order else (ids[order], times[order])
    within = sorted_ids[1:] == sorted_ids[:-1]
    tied = within & (sorted_times[1:] == sorted_times[:-1])
    moved = (within & (order[1:] < order[:-1])).any()
    name = found.source.used["time"][0]
    if moved:
        bad = np.zeros(len(ids), bool)
        bad[order[1:][tied]] = True
        refuse_rows(
            found.name("time"),
            bad,
            times,
            "occurs twice in one episode, so the order of the rows is unknown. Set `time` to a finer column, "
            "or to False to keep the rows' order, and check `episode_id`",
        )
        draft = draft.noting(f"The rows of each episode were sorted by `{name}`.")
    elif tied.any():
        draft = draft.noting(f"{tied.sum():,} rows repeat the `{name}` before them, and kept their order.")
    if sorted_times.dtype.kind in "iuf":
        steps = np.diff(sorted_times)[within]
        if (gaps := np.count_nonzero(steps > 1)) and np.count_nonzero(steps == 1) > 0.9 * len(steps):
            draft = draft.noting(f"`{name}` skips steps in {gaps:,} places, so rows may be missing.")
    return draft if in_order else replace(draft, order=order)


def last_of_each_id(ids: np.ndarray, order: np.ndarray | None) -> np.ndarray:
    """True for each id's last row, in the source's own order of rows."""
    if order is None:
        return np.append(ids[1:] != ids[:-1], True)
    last = np.zeros(len(ids), bool)
    last[order] = last_of_each_id(ids[order], None)
    return last


def settle_flags(draft: Draft, found: Unchecked) -> Draft:
    """Leaves `terminations` and `truncations`, never both in one row. With ids, `last` marks their ends."""
    rows, count = draft.rows, len(draft.rows["rewards"])
    if found.single_steps:
        if found.last_rows is None and "next_observations" in rows:
            raise ValueError(
                "Without ids or flags each row is a whole episode, but the log has next observations. Set "
                "`last_rows` to 'terminated' if nothing follows a row, or to 'truncated' if its episode "
                "went on."
            )
        cut = np.full(count, found.last_rows == "truncated")
        return draft.with_parts(terminations=~cut, truncations=cut)

    never, flags_terminals = np.zeros(count, bool), bool(rows.keys() & {"terminations", "dones"})
    dones, truncations = rows.get("dones", never), rows.get("truncations", never)
    terminations = rows.get("terminations", dones & ~truncations)
    draft = draft.with_parts(terminations=terminations, truncations=truncations, dones=None)
    if "dones" in rows and not rows.keys() & {"terminations", "truncations"}:
        what = f"with `{found.source.used['dones'][0]}` alone"
        draft = _read_ends(draft, dones, found.last_rows, "terminated", what)
    draft = draft.with_parts(truncations=draft.rows["truncations"] | dones)
    if "episode_id" in rows:
        last, notes = last_of_each_id(rows["episode_id"], draft.order), len(draft.notes)
        flagged = draft.rows["terminations"] | draft.rows["truncations"]
        # A log that flags terminal states would have flagged these, if they were.
        default = "truncated" if flags_terminals else "terminated"
        draft = _read_ends(
            draft.with_parts(last=last), last & ~flagged, found.last_rows, default, "only by their id"
        )
        if not (found.last_rows or flags_terminals):
            draft = replace(draft, assumptions=draft.notes[notes:])
        if early := np.count_nonzero(flagged & ~last):
            draft = draft.noting(
                f"{early:,} rows end an episode before their id's last row; a new one follows."
            )
    return draft.with_parts(truncations=draft.rows["truncations"] & ~draft.rows["terminations"])


def _read_ends(draft: Draft, ends: np.ndarray, chosen: str | None, default: str, what: str) -> Draft:
    """Flag the `ends`, of which the log does not say whether they are terminal, as the user has `chosen`."""
    if not ends.any():
        return draft
    terminations, truncations = draft.rows["terminations"], draft.rows["truncations"]
    if (chosen or default) == "terminated":
        draft, meaning = draft.with_parts(terminations=terminations | ends), "terminated: nothing follows"
        if ends.all():  # one decision a row
            return draft
    else:
        draft = draft.with_parts(terminations=terminations & ~ends, truncations=truncations | ends)
        meaning = "truncated: the episode went on unrecorded"
    remedy = "" if chosen else f" Set `last_rows` to {LAST_ROWS[default == 'terminated']!r} if that is wrong."
    return draft.noting(
        f"{ends.sum():,} episodes end {what}. Their last rows were read as {meaning}.{remedy}"
    )


def mark_ends(draft: Draft, found: Unchecked) -> Draft:
    """Sets `ends`, which no row follows, and `has_next`. Checks what only an end may lack."""
    rows, order = draft.rows, draft.order
    if "action_masks" in rows:
        assert found.action_space is not None
        check_masks(rows, found.action_space)
    ends = rows["terminations"] | rows["truncations"] | (False if found.breaks is None else found.breaks)
    ends[-1 if order is None else order[-1]] = True
    kept = np.ones(len(ends), bool) if order is None else np.bincount(order, minlength=len(ends)) > 0
    # Blanks are zeros only if each episode's last row has a reward, and no other row has.
    if found.lacks_reward is not None and (blank := found.lacks_reward & kept).any():
        if (blank != (kept & ~ends)).any():
            unknown = blank & ends if (blank & ends).any() else blank
            refuse_rows("rewards", unknown, unknown, "is not a number")
        draft = draft.noting(
            f"Only each episode's last row has a reward. {blank.sum():,} blanks were read as 0."
        )
    has_next = np.full(len(ends), "next_observations" in rows)
    if found.lacks_next is not None:
        refuse_rows("next_observations", found.lacks_next & kept & ~ends, found.lacks_next, "is empty")
        has_next = ~found.lacks_next | rows["terminations"]
    return draft.with_parts(ends=ends, has_next=has_next)


def move_rows(draft: Draft, found: Unchecked) -> Draft:
    """Puts the rows in order. `source` has where each came from."""
    draft = draft.with_parts(source=np.arange(len(draft.rows["ends"])))
    if (order := draft.order) is None:
        return draft
    return replace(draft, rows={part: take(column, order) for part, column in draft.rows.items()}, order=None)


def note_hidden_clock(draft: Draft, found: Unchecked) -> Draft:
    """An ending that no observation foretells gets blamed on whatever tends to be observed late."""
    rows = draft.rows
    ends = np.flatnonzero(rows["terminations"])
    lengths = np.diff(ends, prepend=-1)
    if (
        "last" not in rows
        or len(ends) < 20
        or lengths[0] == 1
        or (lengths != lengths[0]).any()
        or ends[-1] != len(rows["rewards"]) - 1
    ):
        return draft
    for part in arrays(rows["observations"]):
        final, earlier = (part[ends[:200] - back].reshape(len(ends[:200]), -1) for back in (0, 1))
        if ((final == final[0]).all(axis=0) & (earlier != final).all(axis=0)).any():
            return draft
    return draft.noting(
        f"Every episode terminates after {lengths[0]:,} steps, which no observation shows. Add the step to "
        "the observations, or, if only the recording stopped there, read the ends as truncated."
    )


def find_clusters(draft: Draft, found: Unchecked) -> Draft:
    """Sets `clusters`: by the user's column, by an id that episodes share, or by a test of the others."""
    rows, used = draft.rows, found.source.used
    given, ids = rows.get("cluster"), rows.get("episode_id")
    draft = draft.with_parts(cluster=None, episode_id=None)
    if "starts" not in rows or (given is None and found.groupings is None):
        return draft
    starts, firsts = rows["starts"], rows["source"][rows["starts"]]
    if given is not None:
        clusters = given[starts]
        moved = np.zeros(rows["source"].max() + 1, bool)
        moved[rows["source"]] = given != clusters[rows["episodes"]]
        refuse_rows(found.name("cluster"), moved, moved, "differs from that of its episode's first row")
    elif ids is not None and _LEAST_CLUSTERS <= len(np.unique(ids[starts])) < len(firsts):
        clusters = ids[starts]
        draft = draft.noting(f"The episodes that share a `{used['episode_id'][0]}` count as one cluster.")
    else:
        groupings = {name: column[firsts] for name, column in (found.groupings or {}).items()}
        if "times" in rows:
            groupings[used["time"][0]] = rows["times"][starts]
        if (name := strongest_grouping(np.bincount(rows["episodes"], rows["rewards"]), groupings)) is None:
            return draft
        clusters = groupings[name]
        draft = draft.noting(
            f"Outcomes with the same `{name}` are alike, so they count as one cluster. Set `cluster` to "
            "another column, or to False, if that is wrong."
        )
    return draft.with_parts(clusters=np.unique(clusters, return_inverse=True)[1][rows["episodes"]])


def analysis_of_variance(values: np.ndarray, groups: np.ndarray) -> tuple[float, float]:
    """The ratio of the variance between groups to that within them, and its p-value."""
    _, groups, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    freedom = len(sizes) - 1, len(values) - len(sizes)
    if min(freedom) < 1 or not np.ptp(values):
        return 1.0, 1.0
    means = np.bincount(groups, values) / sizes
    between, within = sizes @ (means - values.mean()) ** 2, np.sum((values - means[groups]) ** 2)
    ratio = between / freedom[0] / max(within / freedom[1], 1e-12 * between, 1e-300)
    return float(ratio), float(fdtrc(*freedom, ratio))


def strongest_grouping(returns: np.ndarray, groupings: dict[str, np.ndarray]) -> str | None:
    """The grouping of episodes whose returns hang together most, if that is beyond chance.

    The ratio of variances is about the factor by which independent episodes would understate the variance.
    """
    tests = {
        name: analysis_of_variance(returns, groups)
        for name, groups in groupings.items()
        if len(np.unique(groups)) >= _LEAST_CLUSTERS
    }
    ratios = {name: ratio for name, (ratio, chance) in tests.items() if chance < _SIGNIFICANCE}
    return max(ratios, key=ratios.__getitem__, default=None)
