"""Rows that recorders write but that are no decisions, and resets that no flag marks."""

import warnings
from dataclasses import replace

import numpy as np

from sb3_vac.inputs.spaces import Observations, arrays
from sb3_vac.offline.data.fields import Columns, Draft, Unchecked
from sb3_vac.offline.io.linking import equal_rows
from sb3_vac.replay.revisits import hash_rows

_FLAGS = ("terminations", "truncations", "dones")
_NEARLY_ALL = 0.9
_MOST_ENVS = 1024
_SAMPLE_ROWS, _SAMPLE_ENTRIES = 2000, 64
_SCANNED_ROWS = 50_000


def drop_spurious_rows(draft: Draft, found: Unchecked) -> Draft:
    """Leaves autoreset rows and padding out of the order, and clears their flags."""
    rows, flags = draft.rows, [flag for flag in _FLAGS if flag in draft.rows]
    if not flags or found.breaks is not None:  # buffers and datasets hold decisions alone
        return draft
    index = np.arange(len(rows["rewards"])) if draft.order is None else draft.order
    ended = np.any([rows[flag][index] for flag in flags], axis=0)
    if ended.all() or not ended.any():
        return draft
    closed = rows["truncations"][index] if "truncations" in rows else np.zeros(len(index), bool)
    if "episode_id" in rows:
        ids = rows["episode_id"][index]
        closed = closed | np.append(ids[1:] != ids[:-1], True)
    spurious, notes = _padding(rows, index, ended, closed)
    if not spurious.any() and (suspects := _autoreset_rows(rows, index, ended)).any():
        if _start_anew(rows, index, suspects, ended):
            spurious = suspects
            notes.append(
                f"{spurious.sum():,} rows come just after an episode's end and only reset the env, as "
                "Gymnasium's vector envs do (autoreset). They are no decisions, and were left out."
            )
        elif "next_observations" in rows:
            draft = draft.noting(
                f"{suspects.sum():,} unpaid rows start from the state in which an episode ended. They count "
                "as decisions. If a vector env's autoreset wrote them, remove them."
            )
    for note in notes:
        warnings.warn(note, stacklevel=4)
    if spurious.any():
        kept = np.bincount(index[~spurious], minlength=len(index)) > 0
        draft = replace(
            draft.with_parts(**{flag: rows[flag] & kept for flag in flags}), order=index[~spurious]
        )
    return draft.noting(*notes)


def _vectors(observations: Observations, rows: np.ndarray) -> np.ndarray:
    """Some entries of some observations, enough to measure distances."""
    parts = [part.reshape(len(part), -1) if part.ndim < 3 else None for part in arrays(observations)]
    columns = [part[:, :: -(-part.shape[1] // _SAMPLE_ENTRIES)][rows] for part in parts if part is not None]
    return np.hstack([np.zeros((len(rows), 0)), *columns])


def _spread(rows: np.ndarray) -> np.ndarray:
    return rows[:: max(len(rows) // _SAMPLE_ROWS, 1)]


# ---- padding


def _padding(
    rows: Columns, index: np.ndarray, ended: np.ndarray, closed: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Rows that fill up a trajectory after its end, flagged again or all zeros, and what to tell the user.

    Episodes of one step also repeat the flag, but they do not always last until the trajectory closes.

    :param closed: where a time limit or an id ends a trajectory
    """
    count, nothing = len(index), np.zeros(len(index), bool)
    filler = ended | _zero_rows(rows, index, ended)
    follows = np.append(False, (filler & ~closed)[:-1]) & filler
    firsts = np.flatnonzero(filler & ~follows)
    lasts = np.flatnonzero(filler & ~np.append(follows[1:], False))
    firsts, lasts = firsts[ended[firsts]], lasts[ended[firsts]]
    padded = lasts > firsts
    if not padded.any():
        return nothing, []
    # Without marks, padding shows in trajectories of one length.
    length = int(np.gcd.reduce(lasts + 1))
    is_even = (len(lasts) - 1) * np.log10(length) >= 3 and np.ptp(lasts - firsts) > 0
    if is_even and not closed[lasts].any():
        closed = np.arange(count) % length == length - 1
    terminal = padded | ~closed[firsts]
    opens = np.append(True, closed[:-1])[firsts]
    # A few runs may reach the close by chance, unless they make the trajectories equally long.
    lengths = np.diff(np.flatnonzero(closed), prepend=-1)
    is_telling = padded.sum() >= 10 or (len(lengths) > 1 and np.ptp(lengths) == 0)
    if not is_telling or closed[lasts[terminal]].mean() < _NEARLY_ALL or opens[padded].mean() > 0.5:
        gaps = firsts[1:] - lasts[:-1]
        if np.median((lasts - firsts)[padded]) >= 3 and np.median(np.append(gaps, firsts[0])) > 5:
            return nothing, [
                f"{follows.sum():,} rows follow a terminal row and end an episode again, or are all zeros. "
                "If they are padding, or a flag that stays on at a goal, remove them: they now count as "
                "decisions."
            ]
        return nothing, []
    edges = np.zeros(count + 1, np.int64)
    edges[firsts + 1] += 1
    edges[lasts + 1] -= 1
    padding = np.cumsum(edges[:-1]) > 0
    return padding, [
        f"{padding.sum():,} rows follow a terminal row of their own trajectory, as padding does, or a flag "
        "that stays on at a goal. They were left out."
    ]


def _zero_rows(rows: Columns, index: np.ndarray, ended: np.ndarray) -> np.ndarray:
    """Rows of nothing but zeros, if any comes just after an end. A lone zero may well be a state."""

    def are_zero(places: np.ndarray) -> np.ndarray:
        chosen = index[places]
        values = _vectors(rows["observations"], chosen)
        return ~values.any(axis=1) & (values.shape[1] > 1) & (rows["rewards"][chosen] == 0)

    zero = np.zeros(len(index), bool)
    if are_zero(_spread(np.flatnonzero(ended[:-1]) + 1)).any() and not are_zero(np.array([0]))[0]:
        places = np.flatnonzero(rows["rewards"][index] == 0)
        zero[places] = are_zero(places)
    return zero


# ---- autoreset


def _autoreset_rows(rows: Columns, index: np.ndarray, ended: np.ndarray) -> np.ndarray:
    """Rows that may be the step with which Gymnasium's vector envs go from the last state to a first one."""
    resets, ends = np.zeros(len(index), bool), np.flatnonzero(ended)
    idle = (rows["rewards"][index] == 0) & ~ended
    following = rows.get("next_observations")

    def fits(ends: np.ndarray, envs: int) -> np.ndarray:
        fit = idle[ends + envs]
        if following is not None and fit.any():
            fit &= equal_rows(following, index[ends], rows["observations"], index[ends + envs])
        return fit

    # The rows of several envs may take turns.
    for envs in range(1, (_MOST_ENVS if following is not None else 1) + 1):
        inside = ends[: np.searchsorted(ends, len(index) - envs - (following is None))]
        if len(inside) < 3:
            break
        if fits(inside[:20], envs).mean() < _NEARLY_ALL or (fit := fits(inside, envs)).mean() < _NEARLY_ALL:
            continue
        resets[inside[fit] + envs] = True
        break
    return resets


def _start_anew(rows: Columns, index: np.ndarray, resets: np.ndarray, ended: np.ndarray) -> bool:
    """Whether these rows lead to a first state. The log's first row shows what a real first step is."""
    suspects, others = _spread(np.flatnonzero(resets)), _spread(np.flatnonzero((~resets & ~ended)[:-1]))
    if len(others) == 0:
        return False
    has_next = "next_observations" in rows
    unpaid = rows["rewards"][index[others]] == 0
    if has_next and rows["rewards"][index[0]] != 0 and unpaid.mean() ** len(suspects) < 1e-3:
        return True

    def before_and_after(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        after = (
            _vectors(rows["next_observations"], index[places])
            if has_next
            else _vectors(rows["observations"], index[places + 1])
        )
        return _vectors(rows["observations"], index[places]), after

    (before, after), usual, first = map(before_and_after, (suspects, others, np.array([0])))
    starts_there, arrives_there = ((side == first[0]).all(axis=1).mean() for side in (before, after))
    if len(suspects) >= 5 and arrives_there > 0.75 + starts_there:
        return True
    # The same decision elsewhere is often paid or final, and these never are.
    twins = hash_rows([_vectors(rows["observations"], index), rows["actions"][index]])
    elsewhere = ~resets & np.isin(twins, twins[resets])
    idle_share = ((rows["rewards"][index] == 0) & ~ended)[elsewhere].mean() if elsewhere.sum() >= 20 else 1.0
    if has_next and idle_share < 0.5 and np.isin(twins[resets], twins[elsewhere]).sum() >= 20:
        return True
    sizes = [_step_sizes(b - a, usual[1] - usual[0]) for a, b in ((before, after), usual, first)]
    return len(suspects) >= 5 and bool(
        np.median(sizes[0]) > max(2 * np.quantile(sizes[1], 0.9), 3 * sizes[2][0])
    )


def _step_sizes(steps: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """In units of each entry's usual change. Entries that seldom change do not count."""
    units = np.median(np.abs(_spread(usual)), axis=0)
    return np.linalg.norm(steps[:, units > 0] / units[units > 0], axis=1)


def drop_reset_successors(draft: Draft, found: Unchecked) -> Draft:
    """Does without the next observations of truncated rows, if they leap to the next episode's first."""
    rows = draft.rows
    cut, usual = np.flatnonzero(rows["truncations"][:-1]), _spread(np.flatnonzero(rows["continues"]))
    if found.breaks is not None or "next_observations" not in rows or len(cut) < 3 or len(usual) == 0:
        return draft
    if not equal_rows(rows["next_observations"], cut, rows["observations"], cut + 1).all():
        return draft
    leaps, steps = (
        _vectors(rows["next_observations"], each) - _vectors(rows["observations"], each)
        for each in (cut, usual)
    )
    # One long run that was cut into pieces goes on from the same state too, but by ordinary steps.
    if np.median(_step_sizes(leaps, steps)) <= 2 * np.quantile(_step_sizes(steps, steps), 0.9):
        return draft
    return draft.with_parts(has_next=rows["has_next"] & ~rows["truncations"]).noting(
        f"In {rows['truncations'].sum():,} truncated rows the next observation is the next episode's first, "
        "as a vector env's autoreset gives it. It is not used."
    )


# ---- resets without a flag


def note_jumps(draft: Draft, found: Unchecked) -> Draft:
    """Notes if observations leap inside episodes as resets do: beside the ends, or back to the start."""
    rows = draft.rows
    continues = rows["continues"][:_SCANNED_ROWS]
    inside = np.flatnonzero(continues[:-1])
    if found.breaks is not None or len(inside) < 50 or "starts" not in rows:
        return draft
    states = _vectors(rows["observations"], np.arange(len(continues)))
    steps = np.diff(states, axis=0)[inside]
    sizes = _step_sizes(steps, steps)
    jumps = inside[sizes > 5 * np.quantile(sizes, 0.75)]
    if len(jumps) < 2:
        return draft
    starts, first = rows["starts"][: len(continues)], rows["source"][jumps[0]]
    for beside, fault in ((~continues[jumps + 1], "late"), (starts[jumps], "early")):
        if beside.mean() >= _NEARLY_ALL and beside.sum() >= starts.sum() / 2:
            return draft.noting(
                f"In {beside.sum():,} episodes the observation jumps as at a reset, one row from where the "
                f"episode {'ends' if fault == 'late' else 'starts'} (first after row {first:,}). Check "
                f"whether the flags stand one row {fault}."
            )
    home = np.median(states[starts], axis=0)
    away, back = (_step_sizes(states[places] - home, steps) for places in (jumps, jumps + 1))
    is_chosen = (rows["actions"][jumps] == rows["actions"][jumps[0]]).all() and (
        rows["actions"][inside] == rows["actions"][jumps[0]]
    ).all(axis=1).mean() < 0.5 ** (1 / len(jumps))  # a repair, say
    if np.mean(back < away / 4) >= _NEARLY_ALL and not is_chosen:
        return draft.noting(
            f"In at least {len(jumps):,} rows the observation jumps back to where episodes start (first "
            f"after row {first:,}). If the env was reset there, flag those ends."
        )
    return draft
