"""Screening a history: tags and references that would mislead a fit are left out, each with its reason."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from softgauge_estimators.learning.history import Tag, TrainingData, held, surveyed
from softgauge_estimators.learning.leaks import leak
from softgauge_estimators.learning.shutdowns import Shutdown, find_shutdown
from softgauge_estimators.model.kernel import Array

_LEAST_PRESENT_SHARE = 0.5
_MOST_CONSTANT_SHARE = 0.995
_DUPLICATE_CORRELATION = 0.99999
_RISING_SHARE = 0.9
_WILD_RANGES = 6
"""A value is wild this many times the usual range beyond that range, such as a -9999 or a slipped digit."""


class Screened(NamedTuple):
    history: TrainingData
    left_out: dict[Tag, str]
    shutdown: Shutdown | None
    notes: list[str]


def screen(history: TrainingData, *, trusted: bool = False, keep_shutdowns: bool = False) -> Screened:
    """`trusted` tags were named by the user: one that seems to leak or to count is only pointed out."""
    left_out = {tag: why for tag, values in history.columns.items() if (why := _useless(values, history))}
    columns = {tag: values for tag, values in history.columns.items() if tag not in left_out}
    notes = []
    shutdown = None if keep_shutdowns else find_shutdown(replace(history, columns=columns))
    if shutdown:
        is_off = held(columns[shutdown.tag]) <= shutdown.level
        columns = {tag: np.where(is_off, np.nan, values) for tag, values in columns.items()}
        history = history.with_references(~is_off[history.steps])
        notes.append(
            f"left out a shutdown: {shutdown.share:.0%} of the time, {shutdown.tag.title} is at or below "
            f"{shutdown.level:.4g} and other tags leave their range. "
            "If the plant runs then, give --keep-shutdowns"
        )
    for tag, values in columns.items():
        if (wild := _is_wild(values, 0.02)).any():
            columns[tag] = np.where(wild, np.nan, values)
            notes.append(f"{tag.title}: left out {wild.sum():,} wild values, such as {values[wild][0]:.6g}")
    wild = _is_wild(history.references, 0.1)
    wild &= ~np.roll(wild, 1) & ~np.roll(wild, -1)  # several in a row are an upset
    if wild.any():
        notes.append(f"left out {wild.sum():,} wild references, such as {history.references[wild][0]:.6g}")
        history = history.with_references(~wild)
    for tag, values in columns.items():
        if why := _useless(values, history):
            left_out[tag] = why
        elif (why := _suspect(values, history)) and trusted:
            notes.append(f"{tag.title} is used as asked, but it {why}")
        elif why:
            left_out[tag] = f"{why} (--inputs overrules this)"
    left_out |= _duplicates({tag: values for tag, values in columns.items() if tag not in left_out})
    if shutdown:  # the sensor needs this tag even if the fit does not
        left_out.pop(shutdown.tag, None)
    columns = {tag: values for tag, values in columns.items() if tag not in left_out}
    present = sum((np.isfinite(values[history.steps]) for values in columns.values()), np.zeros(1))
    if columns and (is_blind := present < _LEAST_PRESENT_SHARE * len(columns)).any():
        notes.append(f"left out {is_blind.sum():,} references at whose time most tags have no value")
        history = history.with_references(~is_blind)
    return Screened(replace(history, columns=columns), left_out, shutdown, notes)


def _useless(values: Array, history: TrainingData) -> str | None:
    seen = values[history.steps]
    seen = seen[np.isfinite(seen)]
    if len(seen) <= _LEAST_PRESENT_SHARE * len(history.steps):
        return f"has no value at {1 - len(seen) / max(len(history.steps), 1):.0%} of the references"
    if np.mean(seen == np.median(seen)) > _MOST_CONSTANT_SHARE:
        return "is constant"
    return None


def _suspect(values: Array, history: TrainingData) -> str | None:
    rises = np.diff(surveyed(values[np.isfinite(values)]))
    if rises.min(initial=0) >= 0 and np.mean(rises > 0) > _RISING_SHARE:
        return "only ever rises, as a counter or a clock does"
    return leak(values, history)


def _is_wild(values: Array, tail: float) -> NDArray[np.bool_]:
    present = surveyed(values[np.isfinite(values)])
    low, high = np.quantile(present, [tail, 1 - tail]) if len(present) else (0, 0)
    reach = _WILD_RANGES * (high - low) or np.inf
    wild: NDArray[np.bool_] = (values < low - reach) | (values > high + reach)
    return wild


def _duplicates(columns: dict[Tag, Array]) -> dict[Tag, str]:
    """Of two tags that differ only in scale, the one with more values stays."""
    tags = sorted(columns, key=lambda tag: np.isnan(columns[tag]).sum())
    if len(tags) < 2:
        return {}
    table = np.array([surveyed(columns[tag]) for tag in tags])
    present = np.isfinite(table).astype(float)
    x = np.nan_to_num(table - np.array([np.nanmean(columns[tag]) for tag in tags])[:, None])
    with np.errstate(all="ignore"):  # over the steps at which both have a value
        count = present @ present.T
        sums = x @ present.T
        squares = x**2 @ present.T - sums**2 / count
        correlations = np.abs(x @ x.T - sums * sums.T / count) / np.sqrt(squares * squares.T)
    is_same = np.tril(
        (correlations > _DUPLICATE_CORRELATION) & (count > present.sum(axis=1)[:, None] / 2), -1
    )
    return {
        tag: f"duplicates {tags[row.argmax()].title}"
        for tag, row in zip(tags, is_same, strict=True)
        if row.any()
    }
