"""Machine code gives the numbers of CasADi's interpreter."""

import logging
import subprocess
import sys

import casadi as ca
import numpy as np
import pytest

from softgauge_estimators.model.kernel import Kernel
from softgauge_estimators.native import jit
from tests.support import wait_until

EDGES = [0.0, 1.0, -1.0, 0.5, -2.5, 3.0, 1e-310, 1e300, np.inf, -np.inf, np.nan]
UNARY = "exp log sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
UNARY += " floor ceil erf log1p expm1 sqrt fabs sign"
BINARY = "power atan2 fmod remainder hypot copysign fmin fmax logic_and logic_or lt le eq ne"


def every_operation():
    a, b = ca.SX.sym("a"), ca.SX.sym("b")
    formulas = [getattr(ca, name)(a) for name in UNARY.split()]
    formulas += [getattr(ca, name)(a, b) for name in BINARY.split()]
    formulas += [a + b, a - b, a * b + 0.1, a / b, -a, a * a, 2 * a, 1 / a, a**1.7, ca.logic_not(a)]
    formulas += [ca.if_else(a < b, a, b), ca.if_else(a, b, 7), (a < b) * 3 + (b < 1), ca.SX(np.nan)]
    return Kernel([a, b], formulas)


def exercise(kernel):
    for _ in range(jit.EVALUATIONS_BEFORE_COMPILING):
        kernel(1.0, 2.0)


def test_every_operation_gives_the_interpreters_number():
    points = [(a, b) for a in EDGES for b in EDGES] + list(np.random.default_rng(1).normal(0, 3, (500, 2)))
    with jit.compiling("off"):
        interpreted = every_operation()
        expected = [interpreted(*point) for point in points]
    compiled = every_operation()
    exercise(compiled)
    assert compiled.compilation.code and not interpreted.compilation.code
    np.testing.assert_array_equal([compiled(*point) for point in points], expected)


def test_equal_formulas_share_their_code_and_different_ones_do_not():
    a, b = ca.SX.sym("a"), ca.SX.sym("b")
    kernels = [Kernel([a, b], [a * factor + b]) for factor in (1.5, 1.5, 1.5 + 2**-52)]
    for kernel in kernels:
        exercise(kernel)
    first, same, other = (kernel.compilation.code for kernel in kernels)
    assert first is same and first is not other


def test_in_the_background_the_code_takes_over_when_it_is_ready():
    kernel = every_operation()
    before = kernel(0.3, 0.4)
    with jit.compiling("background"):
        exercise(kernel)
        wait_until(lambda: kernel.compilation.code)
    for _ in range(2):
        np.testing.assert_array_equal(kernel(0.3, 0.4), before)


def test_a_refusal_of_executable_memory_costs_one_line(monkeypatch, caplog):
    def refuse():
        raise PermissionError(1, "cannot allocate executable memory")

    monkeypatch.setattr("llvmlite.binding.check_jit_execution", refuse)
    monkeypatch.setattr(jit, "_can_execute", jit.cache(jit._can_execute.__wrapped__))
    with caplog.at_level(logging.WARNING):
        for kernel in (every_operation(), every_operation()):
            exercise(kernel)
            assert kernel.compilation.code is None
            assert kernel(0.0, 1.0)[0] == 1.0
    assert ["may not execute memory" in each.message for each in caplog.records] == [True]


def test_under_the_kernels_own_ban_the_interpreter_runs():
    """PR_SET_MDWE is what systemd's MemoryDenyWriteExecute sets."""
    script = """if True:
        import ctypes, sys
        from tests.estimators.native.test_kernels import every_operation, exercise
        if ctypes.CDLL(None).prctl(65, 1, 0, 0, 0):
            sys.exit(3)
        exercise(kernel := every_operation())
        print(kernel(0.0, 1.0)[0])
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    if done.returncode == 3:
        pytest.skip("this kernel cannot forbid executable memory")
    assert (done.stdout, done.stderr.count("are interpreted")) == ("1.0\n", 1)
