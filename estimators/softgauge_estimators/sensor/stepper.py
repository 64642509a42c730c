"""Driving a sensor's engine, a frame or a block at a time."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from softgauge_estimators.advisor import Advisor
from softgauge_estimators.errors import InputError
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.native.fold import STAGES_PER_ROW
from softgauge_estimators.readings import Frame
from softgauge_estimators.sensor.advice import advise
from softgauge_estimators.sensor.blocks import BlockRunner, ResultBlock, Rows
from softgauge_estimators.sensor.engine import Engine
from softgauge_estimators.sensor.frames import FrameLoader
from softgauge_estimators.sensor.readout import LazyResult, Readout, Remarks
from softgauge_estimators.sensor.results import Result
from softgauge_estimators.sensor.stages.program import Program
from softgauge_estimators.variables import Variable


class Stepper:
    """A step is a block of one row. Advisors and batches need Python at each, so they go row by row."""

    def __init__(
        self, program: Program, readout: Readout, advisors: Sequence[Advisor], variables: Sequence[Variable]
    ) -> None:
        self.engine = engine = Engine(program, len(advisors))
        self.advisors = advisors
        self.time = -math.inf
        self.saved_lessons: tuple[set[str], bytes] = set(), b""
        """The last checkpoint's part for the lessons, and their keys."""
        self._readout = readout
        self._variables = variables
        self._loader = FrameLoader(engine)
        self._cursor = engine.cursor("given", "stamp")
        self._content = engine.track.state[readout.span].data
        self._goes_row_by_row = bool(advisors or engine.batches)

    def step(self, frame: Frame) -> Result:
        now, before = frame.time, self.time
        if not before < now < math.inf:
            raise _backwards(now, before)
        self._loader.load(now, frame.readings)
        self.time = now
        engine = self.engine
        if (position := self._cursor.start()) != STAGES_PER_ROW:
            with np.errstate(all="ignore"):
                while position != STAGES_PER_ROW:
                    position = self._cursor.resume(engine.handle(position))
        result = object.__new__(LazyResult)
        result.time = now
        result.readout = self._readout
        result.content = self._content.tobytes()
        result.notes = engine.notes
        if self._goes_row_by_row:
            self._complete(result, 0.0 if before == -math.inf else now - before)
        return result

    def advance(self, rows: Rows) -> ResultBlock:
        self.check_times(rows.times)
        if self._goes_row_by_row or not len(rows.times):
            return self._row_by_row(rows)
        self._loader.is_plain = False
        self.time = float(rows.times[-1])
        with np.errstate(all="ignore"):
            return self._blocks.run(rows)

    def check_times(self, times: Array) -> None:
        if len(times) and not (
            self.time < times[0] and times[-1] < math.inf and (times[:-1] < times[1:]).all()
        ):
            before = np.concatenate([[self.time], times[:-1]])
            row = int(np.argmin((before < times) & (times < math.inf)))
            raise _backwards(float(times[row]), float(before[row]))

    @cached_property
    def _blocks(self) -> BlockRunner:
        return BlockRunner(self.engine, self._readout)

    def _complete(self, result: Result, dt: float) -> None:
        engine = self.engine
        if self.advisors:
            parameters = dict(
                zip(engine.spec.system.model.parameters, engine.fields.parameters.tolist(), strict=True)
            )
            with np.errstate(all="ignore"):
                advise(result, self._variables, self.advisors, engine.advice, dt, parameters)
        if engine.batches:
            engine.batches.note(result)

    def _row_by_row(self, rows: Rows) -> ResultBlock:
        count, first_advice = len(rows.times), len(self._readout.variables)
        out = np.empty((count, self._blocks.width))
        values, sds = np.empty((2, count, len(self._variables)))
        advice_qualities = np.empty((count, len(self._variables) - first_advice), dtype=np.int8)
        remark_ids = np.empty(count, dtype=np.intp)
        ids: dict[Remarks, int] = {}
        faults = []
        for row, frame in enumerate(rows.frames()):
            result = self.step(frame)
            out[row] = self._content[: self._blocks.width]
            values[row] = result.values
            sds[row] = result.sds
            advice_qualities[row] = [each.code for each in result.qualities[first_advice:]]
            remark_ids[row] = ids.setdefault(Remarks(result.reasons, result.rules, result.alerts), len(ids))
            faults += self.engine.take_found()
        block = self._blocks.block(out, remark_ids, list(ids), faults)
        return block._replace(values=values, sds=sds, advice_qualities=advice_qualities)


def _backwards(now: float, before: float) -> InputError:
    return InputError(f"time must move forward, but {now} follows {None if before == -math.inf else before}")
