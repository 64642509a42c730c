"""A routine gives NumPy's results, and the same bits whether it is interpreted or compiled."""

import operator

import casadi as ca
import numpy as np
import pytest

from softgauge_estimators.native import blas, jit
from softgauge_estimators.native.decompositions import divide, factorise
from softgauge_estimators.native.writer import Writer


def both_ways(routine, *arguments):
    with jit.compiling("off"):
        interpreted = routine(*arguments)
    assert routine.compilation.note(jit.EVALUATIONS_BEFORE_COMPILING)
    routine(*arguments)  # this call hands over to the machine code
    np.testing.assert_array_equal(routine(*arguments), interpreted)
    return interpreted


def banded(random, size):
    offsets = np.subtract.outer(np.arange(size), np.arange(size))
    return random.normal(size=(size, size)) * np.isin(offsets, [-1, 0, 1, size // 2])


@pytest.mark.parametrize("size", [1, 3, 20, 130])
def test_matrix_algebra_equals_numpy(size):
    def algebra(a, b, sparse):
        return [
            sparse @ a @ sparse.T + 2 * a - a.T / 3,
            np.eye(size) + sparse @ sparse,
            a @ b[:, :1] + b[:, 1:2],
            b[:, :1].T @ a,
            a[::-1] @ b - b,
            b[:, :0] @ b[:, :0].T + sparse,
        ]

    random, writer = np.random.default_rng(size), Writer()
    a, b, sparse = random.normal(size=(size, size)), random.normal(size=(size, 4)), banded(random, size)
    arguments = [each.reshape(size, -1) for each in writer.arguments(a.size, b.size)]
    routine = writer.finish(*algebra(*arguments, writer.matrix(sparse)))
    expected = np.concatenate(algebra(a, b, sparse), axis=None)
    # What is not a number in one call must leave no trace in the next.
    routine(np.nan, np.inf)
    np.testing.assert_allclose(both_ways(routine, a.ravel(), b.ravel()), expected, atol=1e-11)


def test_a_product_leaves_out_the_blocks_that_are_zero():
    sparse, dense = banded(np.random.default_rng(0), 200) != 0, np.ones((200, 200), dtype=bool)
    for left, right in ((sparse, dense), (dense, sparse)):
        assert blas.cost(blas.plan(left, right)) < 0.25 * blas.cost(blas.plan(dense, dense))


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("size", [1, 5, 30])
def test_division_equals_numpy(size, positive):
    random, writer = np.random.default_rng(size), Writer()
    square, rows = banded(random, size), random.normal(size=(3, size))
    square = (square @ square.T if positive else square) + 5 * np.eye(size)
    factors = factorise(writer, writer.matrix(square), positive=positive)
    found = both_ways(writer.finish(divide(writer, writer.matrix(rows), factors)))
    np.testing.assert_allclose(found.reshape(3, size) @ square, rows, atol=1e-12)


def test_a_formula_is_applied_to_each_matrix_of_a_stack():
    writer, values = Writer(), np.arange(12.0)
    (stack,) = writer.arguments(12)
    routine = writer.finish(writer.apply(operator.matmul, stack.reshape(3, 2, 2), [1, 10]))
    assert both_ways(routine, values).tolist() == (values.reshape(6, 2) @ [1, 10]).tolist()


def test_loops_and_branches_count_the_steps_of_collatz():
    writer = Writer()
    (number,) = writer.arguments(1)
    count = writer.matrix(0).copy()
    with writer.repeat_while(lambda number: number > 1, number):
        with writer.when(writer.flag(lambda number: ca.fmod(number, 2), number)):
            writer.update([number, count], lambda number, count: [3 * number + 1, count + 1])
        writer.update([number, count], lambda number, count: [number / 2, count + 1])
    routine = writer.finish(count)
    assert [both_ways(routine, start)[0] for start in (27, 1, 6)] == [111, 0, 8]


def test_an_error_in_a_callback_ends_the_routine_and_reaches_the_caller():
    def invert(value):
        value[...] = 1 / value.item()

    writer, later = Writer(), []
    (value,) = writer.arguments(1)
    writer.python(invert, value)
    writer.python(lambda: later.append(True))
    routine = writer.finish(value)
    assert both_ways(routine, 4.0)[0] == 0.25
    later.clear()
    with pytest.raises(ZeroDivisionError):
        routine(0.0)
    assert not later
    assert routine(2.0)[0] == 0.5
