"""The bare extended Kalman filter of the reactor as one jitted JAX `scan`, in double precision."""

import jax
import jax.numpy as jnp

from benchmarks.peers.by_hand import Reactor

jax.config.update("jax_enable_x64", True)


def scan_filter(parameters, period, x, covariance, process_noise, measurement_noise):
    """The filterpy peer's mathematics. Returns a function from all inputs and readings to states and sds."""
    k0, barrier, ua, c_in, volume, jacket_volume, heating, tank_heat, jacket_heat = Reactor(
        parameters
    ).constants
    identity = jnp.eye(len(x))

    def slope(x, u):
        c, t, jacket, log_k, log_ua = x
        feed, t_feed, coolant, t_coolant = u
        reaction = k0 * jnp.exp(log_k - barrier / t) * c
        cooling = ua * jnp.exp(log_ua) * (t - jacket)
        dc = feed / volume * (c_in - c) - reaction
        dt = feed / volume * (t_feed - t) + heating * reaction - cooling / tank_heat
        return jnp.array(
            [dc, dt, coolant / jacket_volume * (t_coolant - jacket) + cooling / jacket_heat, 0, 0]
        )

    def step(belief, row):
        (x, p), (u, y) = belief, row
        a = jax.jacfwd(slope)(x, u) * period
        f = identity + a + _product(a, a) / 2
        k1 = slope(x, u)
        k2 = slope(x + period / 2 * k1, u)
        k3 = slope(x + period / 2 * k2, u)
        x = x + period / 6 * (k1 + 2 * (k2 + k3) + slope(x + period * k3, u))
        p = _product(_product(f, p), f.T) + process_noise
        s = p[1:3, 1:3] + measurement_noise
        inverse = jnp.array([[s[1, 1], -s[0, 1]], [-s[1, 0], s[0, 0]]]) / (
            s[0, 0] * s[1, 1] - s[0, 1] * s[1, 0]
        )
        gain = _product(p[:, 1:3], inverse)
        x = x + (gain * (y - x[1:3])).sum(1)
        p = p - _product(gain, p[1:3])
        p = (p + p.T) / 2
        return (x, p), (x, jnp.sqrt(jnp.diag(p)))

    start = jnp.asarray(x), jnp.asarray(covariance)
    run = jax.jit(lambda inputs, readings: jax.lax.scan(step, start, (inputs, readings))[1])
    return lambda inputs, readings: jax.block_until_ready(run(inputs, readings))


def _product(a, b):
    """XLA fuses this, which for matrices so small is quicker than its `@`."""
    return (a[:, :, None] * b).sum(1)
