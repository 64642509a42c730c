"""A stiff model of ten states: free-radical polymerization in a cooled, stirred reactor, by moments.

The radicals live for a fraction of a second and the reactor holds its charge for an hour. The constants are
round numbers of the size that methyl methacrylate has; they describe no real plant.
"""

import numpy as np

from softgauge import Model, exp
from softgauge_estimators.model.integration import Integrator, steady_state
from softgauge_estimators.model.system import System

REFERENCE_TEMPERATURE = 340.0


def build():
    model = Model("polymerization", period="60 s", headline="molar_mass", starts_at_rest=True)
    dilution = model.input("dilution", "1/s", nominal=2.8e-4, noise=1e-6, accuracy=2e-6)
    coolant = model.input("coolant", "K", nominal=330, noise=0.05, accuracy=0.2)
    efficiency = model.parameter("efficiency", "1", 0.6, sd=0.2, drift=3e-4, relative=True)
    cooling = model.parameter("cooling", "1/s", 2e-3, sd=0.05, relative=True)

    def amount(name, value):
        return model.state(name, "mol/L", initial=value, initial_sd=0.2 * value, bounds=(0, None))

    initiator, monomer = amount("initiator", 0.018), amount("monomer", 3.5)
    live = [amount(f"live_{k}", value) for k, value in enumerate((1.2e-7, 6e-5, 0.06))]
    dead = [amount(f"dead_{k}", value) for k, value in enumerate((2e-3, 0.9, 900))]
    temperature = model.state("temperature", "K", initial=337, initial_sd=1)
    jacket = model.state("jacket", "K", initial=332, initial_sd=1)

    def arrhenius(value, activation_kelvin):
        return value * exp(activation_kelvin * (1 / REFERENCE_TEMPERATURE - 1 / temperature))

    decay, growth, ending = arrhenius(3e-5, 15000), arrhenius(800, 2700), arrhenius(3.5e7, 350)
    started, joined = 2 * efficiency * decay * initiator, growth * monomer
    model.derivative(initiator, dilution * (0.02 - initiator) - decay * initiator)
    model.derivative(monomer, dilution * (4.5 - monomer) - joined * live[0])
    for k, gained in enumerate((0, joined * live[0], joined * (live[0] + 2 * live[1]))):
        model.derivative(live[k], started + gained - (ending * live[0] + dilution) * live[k])
        model.derivative(dead[k], ending * live[0] * live[k] - dilution * dead[k])
    removed = cooling * (temperature - jacket)
    model.derivative(temperature, dilution * (335 - temperature) + 35 * joined * live[0] - removed)
    model.derivative(jacket, 0.01 * (coolant - jacket) + 2 * removed)
    model.measure(temperature, noise=0.05, accuracy=0.2)
    model.measure(jacket, noise=0.05, accuracy=0.2)
    model.measure(monomer, noise=0.02, accuracy=0.02)
    model.output("molar_mass", "kg/mol", 0.1 * dead[2] / dead[1])
    return model


def rows(count):
    """Noisy signals of a reactor whose initiator is weaker than the model says, with steps of the coolant."""
    system, random = System(build()), np.random.default_rng(1)
    u, p = system.nominal_inputs.copy(), system.nominal_parameters * [0.85, 1.03]
    x, integrator, read = steady_state(system, u, p), Integrator(system), system.kernel(system.h)
    names = [each.name for each in (*system.inputs, *system.measurements)]
    found = []
    for index in range(count):
        u[1] = 330 + 3 * (index // 100 % 2)
        signals = random.normal([*u, *read(x, u, p)], [*system.input_noise, *system.nominal_noise])
        found.append(dict(zip(names, signals.tolist(), strict=True)))
        x = integrator.advance(x, u, p, system.model.period)
    return found
