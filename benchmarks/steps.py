"""One step of an estimator, against filterpy and do-mpc."""

from benchmarks.course import Course
from benchmarks.measuring import ahead, race, sized
from benchmarks.peers import by_hand, with_filterpy
from softgauge_estimators.observers.base import unpack
from softgauge_estimators.plants.column.options import ColumnOptions

HORIZON = 10
_TRAY_TARGETS = {10: 5, 100: 2}
_ARRIVAL_SHARE = 0.01
"""Of a settled covariance, for do-mpc: the most accurate here of 1, 0.3, 0.1, 0.03 and 0.01."""


def ours(course):
    """Like the peers, it keeps only the state of each step."""
    observer, ticks, size = course.sensor.observer, course.ticks, course.system.size

    def work():
        memory, step = observer.start(course.start, ticks[0]), observer.step
        return [(memory := step(memory, tick).memory)[:size].copy() for tick in ticks]

    return lambda: work


def settled_covariance(course):
    observer = course.sensor.observer
    memory = observer.start(course.start, course.ticks[0])
    for tick in course.ticks:
        memory = observer.step(memory, tick).memory
    return unpack(course.system, memory).covariance


def parameters(course):
    return {each.name: each.value for each in course.system.parameters}


def tuning(course):
    return course.period, *course.start[:2], course.process_noise, course.measurement_noise


def filterpy(course, **options):
    if course.name == "cstr":
        plant = by_hand.Reactor(parameters(course))
    else:
        shape = ColumnOptions(**options)
        equilibrium = shape.mixture.at(shape.pressure)
        plant = by_hand.Column(parameters(course), shape.stages, shape.instrumented, equilibrium)
    rows = [(tick.held.tolist(), tick.measurements) for tick in course.ticks]

    def get_ready():
        step = with_filterpy.Filter(plant, *tuning(course)).step
        return lambda: [step(u, y) for u, y in rows]

    return get_ready


def do_mpc(estimator, ticks):
    def get_ready():
        estimator.restart()
        return lambda: [estimator.step(tick.held, tick.measurements) for tick in ticks]

    return get_ready


def against(work, course, timed, peer, target, **leeway):
    (our_time, our_states), (their_time, their_states) = timed["softgauge"], timed[peer]
    check = course.compare(our_states, their_states, **leeway)
    return ahead(work, our_time / len(our_states), peer, their_time / len(their_states), target, check)


def ekf(size):
    """An EKF step on cstr and on column, against filterpy and do-mpc."""
    from benchmarks.peers import with_do_mpc

    for name, target, slow_steps in (("cstr", 8, 500), ("column", 5, 20)):
        course, work = Course(name, sized(size, 30, 500, 500)), f"EKF step, `{name}`"
        timed = race({"softgauge": ours(course), "filterpy": filterpy(course)}, sized(size, 1, 7, 30))
        yield against(work, course, timed, "filterpy", target)
        peer = do_mpc(with_do_mpc.Filter(course), course.ticks[: sized(size, 2, slow_steps, slow_steps)])
        timed = race({"softgauge": ours(course), "do-mpc": peer}, sized(size, 1, 1, 3))
        yield against(work, course, timed, "do-mpc", 100)


def mhe(size):
    """A moving-horizon step on cstr, against do-mpc at the same horizon."""
    from benchmarks.peers import with_do_mpc

    course = Course("cstr", 500, {"kind": "mhe", "horizon": HORIZON})
    settled = settled_covariance(Course("cstr", 150))
    peer = do_mpc(with_do_mpc.Horizon(course, HORIZON, _ARRIVAL_SHARE * settled), course.ticks)
    timed = race({"softgauge": ours(course), "do-mpc": peer}, sized(size, 1, 1, 3))
    yield against(f"MHE step, `cstr`, horizon {HORIZON}", course, timed, "do-mpc", 5, or_better=True)


def trays(size):
    """The column's EKF step with 10 to 100 trays, against filterpy."""
    for count in sized(size, (10, 12), (10, 100), (10, 100)):
        course = Course("column", sized(size, 10, 500, 500), trays=count)
        contenders = {"softgauge": ours(course), "filterpy": filterpy(course, trays=count)}
        timed = race(contenders, sized(size, 1, 3, 7))
        work = f"EKF step, {count} trays ({course.system.size} states)"
        yield against(work, course, timed, "filterpy", _TRAY_TARGETS.get(count))
