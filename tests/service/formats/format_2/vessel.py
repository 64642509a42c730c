"""The model of the stored folder. It is not a built-in plant, so that those may change."""

from softgauge import Model


def model(batch=False):
    vessel = Model("vessel", period="6 s", warm_up="30 s", headline="c", batch=batch)
    feed = vessel.input("feed", "mol/m^3", nominal=100, noise=0.1, accuracy=0.2)
    c = vessel.state("c", "mol/m^3", initial=62.5, initial_sd=20, drift=0.01)
    temperature = vessel.state("temperature", "K", initial=318.75, initial_sd=5, drift=0.005)
    k = vessel.parameter("k", "1/s", 0.01, sd=0.01, drift=1e-5)
    residence = vessel.parameter("residence", "s", 60)
    reaction = vessel.rate("reaction", "mol/m^3/s", k * c)
    vessel.derivative(c, (feed - c) / residence - reaction)
    vessel.derivative(temperature, (300 - temperature) / residence + 0.5 * reaction)
    vessel.measure(temperature, noise=0.05, accuracy=0.1)
    return vessel
