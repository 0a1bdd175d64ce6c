"""Recognise the episodes that a model learned from, since an estimate on them flatters it.

A model keeps a record of base64 parts, joined by colons. The first has a sorted hash of each episode's
content, and is all that formats 1 and 2 have. Each further part is one log: for each episode, half the bits
of a hash of its place in the source and half of that of its content. Saved models hold these, so no hash may
ever change.

Content alone can match by chance, and whether it does depends on the outcome. To leave such matches out
would bias a fresh log. So the log as a whole has to show that it overlaps, and then places say where.
Ids never enter: anyone could try them all against a hash.
"""

from base64 import b64decode, b64encode
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from sb3_vac.inputs.spaces import arrays
from sb3_vac.offline.data.log import Log

_MOST_ENTRIES = 16  # of each array's row; enough to tell episodes apart
_HALF = np.uint64(32)
_SIGNIFICANCE = 1e-4
_RARE = 0.02  # a share of episodes that match by chance


class Overlap(NamedTuple):
    learned: np.ndarray
    """True for each episode that the model learned from. To leave these out biases nothing."""
    suspected: float = 0.0
    """The share of episodes that equal training ones and may or may not be the same cases."""


def _mix(values: np.ndarray) -> np.ndarray:
    values = (values ^ (values >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return values ^ (values >> np.uint64(29))


def _hash_episodes(log: Log) -> np.ndarray:
    assert log.episodes is not None
    firsts = np.flatnonzero(np.diff(log.episodes, prepend=-1))
    hashes = (np.arange(len(log)) - firsts[log.episodes] + 1).astype(np.uint64)
    for array in (*arrays(log.observations), log.actions, log.rewards):
        rows = array.reshape(len(log), -1)
        for column in rows[:, :: -(-rows.shape[1] // _MOST_ENTRIES)].T:
            hashes = _mix(hashes + (column.astype(np.float32) + np.float32(0)).view(np.uint32))
    return np.add.reduceat(hashes, firsts)


def _unpack(part: str) -> np.ndarray:
    return np.frombuffer(b64decode(part), "<u8")


def _among(hashes: np.ndarray, known: np.ndarray) -> np.ndarray:
    """True for as many copies of each hash as the sorted `known` has."""
    order = np.argsort(hashes, kind="stable")
    ordered = hashes[order]
    copy = np.arange(len(hashes)) - np.searchsorted(ordered, ordered)
    found = np.empty(len(hashes), bool)
    found[order] = copy < np.searchsorted(known, ordered, "right") - np.searchsorted(known, ordered)
    return found


def _pack(hashes: np.ndarray) -> str:
    return b64encode(np.sort(hashes).astype("<u8").tobytes()).decode()


def _places(log: Log) -> np.ndarray:
    """32 bits of a hash of each episode's place in the source."""
    assert log.episodes is not None
    firsts = np.flatnonzero(np.diff(log.episodes, prepend=-1))
    return _mix(_mix(list(log.ids.values())[-1][firsts].astype(np.uint64) + np.uint64(1))) >> _HALF


def remember(record: str | None, log: Log) -> str | None:
    """`record` with the episodes of `log` added."""
    if log.episodes is None:
        return record
    contents, *logs = (record or "").split(":")
    known, hashes = _unpack(contents), _hash_episodes(log)
    merged = np.concatenate([known, hashes[~_among(hashes, known)]])
    named = _pack(_places(log) << _HALF | hashes >> _HALF)
    return ":".join([_pack(merged), *dict.fromkeys([*logs, named])])


def find_overlap(record: str | None, log: Log) -> Overlap:
    """:param log: encoded for the model that has this record"""
    hashes = _hash_episodes(log)
    if not record:
        return Overlap(np.zeros(len(hashes), bool))
    contents, *logs = record.split(":")
    names, has_steps = _places(log), bool(log.continues.any())
    found = [_by_place(_unpack(part), names, hashes >> _HALF, has_steps) for part in logs]
    learned = np.any([np.zeros(len(hashes), bool), *(each.learned for each in found)], axis=0)
    if suspected := max((each.suspected for each in found), default=0.0):
        return Overlap(learned, suspected)

    # Episodes may come back in other places, and old records have none.
    known = _unpack(contents)
    known = known[~_among(known, np.sort(hashes[learned]))]
    if learned.all() or not len(known):
        return Overlap(learned)
    outcomes_differ = has_steps or len(np.unique(log.rewards)) > len(log) / 2
    rest = _by_content(known, hashes[~learned], outcomes_differ, is_named=bool(logs))
    suspected = rest.suspected * float(np.mean(~learned))
    learned[~learned] = rest.learned
    return Overlap(learned, suspected)


def _by_place(known: np.ndarray, names: np.ndarray, contents: np.ndarray, has_steps: bool) -> Overlap:
    """Places count if their episodes are the same as before."""
    shared, none = np.isin(names, known >> _HALF), np.zeros(len(names), bool)
    if not shared.any():
        return Overlap(none)
    same = int(np.isin((names << _HALF | contents)[shared], known).sum())
    earlier = np.sort(known & np.uint64(2**32 - 1))
    copies = np.searchsorted(earlier, contents[shared], "right") - np.searchsorted(earlier, contents[shared])
    chance, count = float(copies.mean()) / len(known), int(shared.sum())
    if same == 0 or bdtrc(same - 1, count, chance) > _SIGNIFICANCE:
        return Overlap(none)
    if same == count:
        return Overlap(shared)
    # A later copy of a log may have corrections, or rows in between.
    is_same = np.isin(names << _HALF | contents, known)
    # Single decisions of the same cases, with new outcomes, would match wherever the outcome does.
    is_copy = chance < _RARE and (has_steps or same >= 0.9 * count)
    return Overlap(is_same) if is_copy else Overlap(none, same / len(names))


def _by_content(known: np.ndarray, hashes: np.ndarray, outcomes_differ: bool, is_named: bool) -> Overlap:
    matches, none = _among(hashes, known), np.zeros(len(hashes), bool)
    kinds, counts = np.unique(known, return_counts=True)
    fresh, fresh_counts = np.unique(hashes, return_counts=True)
    singles, pairs = kinds[counts == 1], np.count_nonzero(counts == 2)
    holds_all = matches.sum() == len(known)

    # How often an episode that was seen once would turn up in a fresh log (Good and Turing), generously.
    rate = len(hashes) / len(known) * 2 * (pairs + 2 * pairs**0.5) / max(len(singles), 1)
    returned = int(np.isin(singles, fresh[fresh_counts == 1]).sum())
    if returned == 0 or bdtrc(returned - 1, len(singles), -np.expm1(-rate)) > _SIGNIFICANCE:
        return Overlap(none, float(matches.mean()) if holds_all and not is_named else 0.0)
    if holds_all or matches.all() or (outcomes_differ and 1 - len(singles) / len(known) < _RARE):
        return Overlap(matches)
    return Overlap(none, float(matches.mean()))
