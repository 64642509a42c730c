"""Putting the readings of one frame into a sensor's state."""

import struct
from collections.abc import Mapping
from operator import itemgetter
from typing import Any

from softgauge_estimators.readings import Quality, Reading
from softgauge_estimators.sensor.engine import Engine
from softgauge_estimators.sensor.state import Given

GIVEN = {Quality.GOOD: Given.GOOD, Quality.UNCERTAIN: Given.UNCERTAIN, Quality.BAD: Given.BAD}
_CODES = {quality: float(given) for quality, given in GIVEN.items()}
_NUMBER, _NOTHING = float(Given.NUMBER), float(Given.NOTHING)


class FrameLoader:
    """Frames of plain numbers take a quicker way, for as long as they keep coming."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._names = names = [each.name for each in engine.spec.channels]
        self._row = engine.track.state[engine.program.layout.between("row_time", "given")].data
        self._pack_numbers = struct.Struct(f"{1 + len(names)}d").pack_into
        self._pack_all = struct.Struct(f"{1 + 3 * len(names)}d").pack_into
        self._pick: Any = itemgetter(*names) if len(names) > 1 else lambda given: [given[n] for n in names]
        self.is_plain = False
        """Whether the state says of every signal that it is a plain number."""

    def load(self, now: float, readings: Mapping[str, Reading | float]) -> None:
        if self.is_plain:
            try:
                return self._pack_numbers(self._row, 0, now, *self._pick(readings))
            except (KeyError, struct.error):
                self.is_plain = False
        values, stamps, codes = [], [], []
        sources = self._engine.notes.sources
        for channel, given in enumerate(map(readings.get, self._names)):
            if isinstance(given, Reading):
                value, stamp, quality, reason = given
                codes.append(_CODES[quality])
            elif given is None:
                value, stamp, reason = 0.0, now, sources[channel]
                codes.append(_NOTHING)
            else:
                value, stamp, reason = float(given), now, None
                codes.append(_NUMBER)
            values.append(value)
            stamps.append(stamp)
            if reason != sources[channel]:
                self._engine.note_source(channel, reason)
        self._pack_all(self._row, 0, now, *values, *stamps, *codes)
        self.is_plain = not any(codes)
        return None
