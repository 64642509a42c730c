"""Seeded sequences of combined faults, on a small process with dead times."""

import math
from functools import cache

import numpy as np

from softgauge import Frame, Model, Quality, Reading, Sample, Sensor

STEPS = 600
SIGNALS = ("feed", "a", "b", "c")


def mixer():
    """A feed that reacts away at a learned rate, seen by three instruments."""
    model = Model("mixer")
    feed = model.input("feed", "1", nominal=1, noise=0.005, accuracy=0.01, delay=2)
    level = model.state("level", "1", initial=5, initial_sd=1, drift=0.003, bounds=(0, None), span=(0, 20))
    product = model.state("product", "1", initial=5, initial_sd=1, drift=0.003, bounds=(0, None))
    rate = model.parameter("rate", "1/s", 0.1, sd=0.2, drift=1e-3, relative=True)
    share = model.parameter("share", "1", 1.0, sd=0.03, bounds=(0, 1.1))
    model.derivative(level, feed - (0.1 + rate) * level)
    model.derivative(product, share * rate * level - 0.1 * product)
    for name in "abc":
        model.measure(level, name=name, noise=0.02, accuracy=0.01, delay=float(name == "c"))
    model.output("ratio", "1", product / level)
    return model


@cache
def _prototype(estimator):
    return Sensor(mixer(), estimator, quality={"give_up_after": 20})


def gauge(estimator="ekf"):
    return _prototype(estimator).twin()


def story(seed):
    """Frames, and samples that are now and then wild. The truth has a lower share, and a jump."""
    random = np.random.default_rng(seed)
    jump_at, level, product = random.integers(100, 500), 5.0, 4.5
    truth, cells = [], []
    for step in range(STEPS):
        rate = 0.1 if step < jump_at else 0.14
        level, product = level + 1 - (0.1 + rate) * level, product + 0.9 * rate * level - 0.1 * product
        truth.append(product)
        cells.append({"feed": random.normal(1, 0.005)} | {name: random.normal(level, 0.02) for name in "abc"})
    skipped = set()
    for _ in range(random.integers(3, 8)):
        start, length = random.integers(20, STEPS - 20), random.choice([1, 2, 8, 40, 150])
        names = random.choice(SIGNALS, random.choice([1, 1, 3]), replace=False)
        kind, size = random.integers(9), random.choice([-1, 1]) * random.uniform(0.3, 1)
        for step in range(start, min(start + length, STEPS)):
            skipped |= {step} if kind == 8 and length < 100 else set()
            for name in names:
                value = cells[step][name]
                if isinstance(value, float):
                    cells[step][name] = [
                        *(
                            value + size,
                            value + size * (step - start) / length,
                            cells[start][name],
                            math.nan,
                            None,
                        ),
                        *(
                            Reading.bad(step, f"fault {start}"),
                            Reading(value, step, Quality.UNCERTAIN),
                            1e12 * size,
                        ),
                        value,
                    ][kind]
    frames = [Frame(float(step), cells[step]) for step in range(STEPS) if step not in skipped]
    samples = [
        Sample(
            "product", truth[step] * random.choice([1, 1, 1, 2]) + random.normal(0, 0.03), float(step), 0.03
        )
        for step in sorted(random.choice(np.arange(30, STEPS - 150), 6, replace=False))
    ]
    return frames, samples
