"""What the user asks of `learn`."""

from pathlib import Path
from typing import NamedTuple


class LearningRequest(NamedTuple):
    """The command's arguments. Durations are still text, since they may count rows."""

    data: list[Path]
    target: str
    out: Path
    inputs: list[str]
    samples: list[Path]
    sample_every: str | None
    sample_delay: str | None
    period: str | None
    keep_shutdowns: bool
    report: Path | None

    @property
    def model_file(self) -> Path:
        return self.out.with_suffix(".json")
