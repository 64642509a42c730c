"""How contenders are timed, and the line that each result makes in the table."""

import gc
import math
import time
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

Size = Literal["tiny", "short", "full"]
"""`tiny` only shows that a benchmark still runs; its figures mean nothing."""
Contender = Callable[[], Callable[[], Any]]
"""Gets ready, which is not timed, and returns the work, which is."""


class Line(NamedTuple):
    work: str
    ours: str
    beside: str = ""
    result: str = ""
    target: str = ""
    met: bool | None = None
    check: str = ""
    """What shows that both did the same work, or that the load was real."""
    valid: bool = True

    def cells(self) -> list[str]:
        verdict = {True: "met", False: "**missed**", None: ""}[self.met] if self.valid else "**void**"
        target = ": ".join(filter(None, [self.target, verdict]))
        return [self.work, self.ours, self.beside, self.result, target, self.check]


HEADER = ["Work", "softgauge", "Beside it", "Result", "Target", "Check"]


class Timed(NamedTuple):
    seconds: float
    outcome: Any


def sized(size: Size, tiny: Any, short: Any, full: Any) -> Any:
    return {"tiny": tiny, "short": short, "full": full}[size]


def race(contenders: Mapping[str, Contender], rounds: int) -> dict[str, Timed]:
    """The best CPU time of each. They take turns, so that a busy moment is as likely to hit any of them."""
    best = dict.fromkeys(contenders, Timed(math.inf, None))
    for _ in range(rounds):
        for name, get_ready in contenders.items():
            work = get_ready()
            gc.collect()
            began = time.process_time()
            outcome = work()
            best[name] = Timed(min(time.process_time() - began, best[name].seconds), outcome)
    return best


def duration(seconds: float) -> str:
    factor, unit = (1e6, "µs") if seconds < 1e-3 else (1e3, "ms") if seconds < 1 else (1, "s")
    return f"{figure(seconds * factor)} {unit}"


def figure(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def ahead(
    work: str, ours: float, peer: str, theirs: float, target: int | None, check: tuple[str, bool]
) -> Line:
    ratio = theirs / ours
    verdict = ("", None) if target is None else (f"{target}×", ratio >= target)
    return Line(work, duration(ours), f"{peer} {duration(theirs)}", f"{figure(ratio)}×", *verdict, *check)
