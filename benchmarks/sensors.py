"""A whole sensor, with every check on and a laboratory sample applied, against bare filters."""

import casadi as ca
import numpy as np

from benchmarks.course import Course
from benchmarks.measuring import Line, ahead, duration, figure, race, sized
from benchmarks.steps import filterpy, parameters, tuning
from softgauge import Sample
from softgauge_estimators.model.kernel import flat
from softgauge_estimators.native.fold import Fold, FoldCursor, Stage, StateLayout


def _sample(course):
    """The truth at the first row."""
    return Sample(course.scored, course.truth[0], course.frames[0].time)


def _checked(sensor, check):
    remark, is_equal = check
    return remark, is_equal and [each.status for each in sensor.samples] == ["applied"]


def sensor(size):
    """Sensor.step on cstr with a sample applied, against filterpy's bare step."""
    course = Course("cstr", sized(size, 30, 500, 500))

    def stepping():
        twin = course.sensor.twin()
        twin.step(course.frames[0])
        twin.add_sample(_sample(course))
        step = twin.step
        return lambda: (twin, [step(frame).values for frame in course.frames[1:]])

    timed = race({"softgauge": stepping, "filterpy": filterpy(course)}, sized(size, 1, 7, 30))
    ours, theirs = timed.values()
    twin, values = ours.outcome
    check = _checked(twin, course.compare(values, theirs.outcome, or_better=True))
    work = "`Sensor.step`, `cstr`, with a sample applied"
    yield ahead(work, ours.seconds / course.steps, "filterpy", theirs.seconds / course.steps, 5, check)


def _bare_kernel(course, inputs, readings):
    """The EKF's formulas alone, folded over the rows. They give the states and check nothing."""
    observer, system = course.sensor.observer, course.system
    first = observer.start(course.start, course.ticks[0])
    fields = {"held": inputs[0], "inputs": inputs[0], "readings": readings[0], "memory": first}
    layout = StateLayout(fields)
    s = layout.symbols
    given = flat(s.memory, course.period, s.held, s.inputs, s.readings, ca.DM(system.nominal_parameters))
    fold = Fold(layout, [Stage({"memory": observer.step_kernel.function(given)[: len(first)]})])
    rows = np.hstack([inputs[:-1], inputs[1:], readings[1:]])
    states = slice(layout.spans["memory"].start, layout.spans["memory"].start + system.size)

    def get_ready():
        cursor = FoldCursor(fold, layout.initial.copy(), range(1), layout.between("held", "readings"), states)
        out = np.empty((len(rows), system.size))
        cursor.load(rows, out)
        return lambda: (cursor.start(), out)[1]

    return get_ready


def run(size):
    """Sensor.run on a million rows of cstr with a sample applied, against JAX's scan and the bare kernel."""
    from benchmarks.peers.with_jax import scan_filter

    count = sized(size, 600, 100_000, 1_000_000)
    course = Course("cstr", sized(size, 600, 12_000, 12_000))
    table = {
        name: np.resize([frame.readings[name] for frame in course.frames], count)
        for name in course.frames[0].readings
    }
    inputs, readings = (
        np.column_stack([table[each.name] for each in group])
        for group in (course.system.inputs, course.system.measurements)
    )
    scan = scan_filter(parameters(course), *tuning(course))

    def running():
        twin = course.sensor.twin()
        return lambda: (twin, twin.run(table, [_sample(course)]))

    contenders = {
        "softgauge": running,
        "JAX": lambda: lambda: scan(inputs[:-1], readings[1:])[0],
        "kernel": _bare_kernel(course, inputs, readings),
    }
    ours, jax, kernel = race(contenders, sized(size, 1, 2, 3)).values()  # the first round also compiles
    twin, columns = ours.outcome
    theirs, bare = (np.append(course.truth[0], each.outcome[:, course.index]) for each in (jax, kernel))
    check = _checked(twin, course.compare_series(columns[course.scored], theirs, or_better=True))
    work = f"`Sensor.run`, `cstr`, {count:,} rows, with a sample applied"
    yield ahead(work, ours.seconds, "JAX `scan`", jax.seconds, 1, check)
    share = f"`Sensor.run` takes {figure(ours.seconds / kernel.seconds)}× as long"
    remark, is_equal = course.compare_series(bare, theirs)
    work = "The limit: the bare native filter on the same rows"
    yield Line(work, duration(kernel.seconds), "", share, check=remark, valid=is_equal)
