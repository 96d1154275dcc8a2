"""Polynomials whose coefficients are looked up in a table, one at a time or four abreast.

Even and odd terms are summed side by side. The two forms round alike.
"""

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from stochproc.compiled.jit import Context, Generated, Index, indices, inlined, multiply_add
from stochproc.support.arrays import Floats

N_COEFFICIENTS = 6


@inlined
def polynomial_at(table: Floats, first: Index, place: float) -> float:
    """Return the value of the polynomial whose coefficients start at the index `first`."""
    even = table[first + np.uint64(N_COEFFICIENTS - 2)]
    odd = table[first + np.uint64(N_COEFFICIENTS - 1)]
    for power in range(N_COEFFICIENTS - 4, -1, -2):
        even = multiply_add(even, place * place, table[first + np.uint64(power)])
        odd = multiply_add(odd, place * place, table[first + np.uint64(power + 1)])
    return multiply_add(odd, place, even)


@inlined
def fill_polynomials(table: Floats, firsts: NDArray[np.uint64], places: Floats, n: Index) -> None:
    """Replace each of the first n places by the value there. The arrays must be contiguous."""
    n_whole = np.uintp(n) >> np.uintp(2)
    for group in indices(n_whole):
        _fill_four(table, firsts, places, group << np.uintp(2))
    for k in range(n_whole << np.uintp(2), np.uintp(n)):
        places[k] = polynomial_at(table, firsts[k], places[k])


@intrinsic
def _fill_four(
    context: object, table: types.Type, firsts: types.Type, places: types.Type, k: types.Type
) -> Generated | None:
    """Load the coefficients in pairs. The compiler's own vector loop loads them one by one."""
    if not table.layout == firsts.layout == places.layout == "C":
        return None

    def generate(
        context: Context, builder: ir.IRBuilder, _: object, arguments: list[ir.Value]
    ) -> ir.Value:
        numbers, starts, values = (
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip((table, firsts, places), arguments, strict=False)
        )
        pair, four = (ir.VectorType(ir.DoubleType(), n) for n in (2, 4))
        fused = builder.module.declare_intrinsic(
            "llvm.fmuladd.v4f64", (), ir.FunctionType(four, [four] * 3)
        )

        def moved(pointer: ir.Value, by: int) -> ir.Value:
            return builder.gep(pointer, [ir.IntType(64)(by)])

        def load(pointer: ir.Value, kind: ir.Type) -> ir.Value:
            return builder.load(builder.bitcast(pointer, kind.as_pointer()), align=8)

        def mixed(a: ir.Value, b: ir.Value, *order: int) -> ir.Value:
            return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), 4)(list(order)))

        starts, values = (builder.gep(array, [arguments[3]]) for array in (starts, values))
        rows = [builder.gep(numbers, [builder.load(moved(starts, lane))]) for lane in range(4)]
        place, sums = load(values, four), []
        square = builder.fmul(place, place)
        for a, b in (0, 2), (1, 3):  # Each vector holds the even and odd sums of two polynomials.
            total, *terms = (
                mixed(*(load(moved(rows[lane], power), pair) for lane in (a, b)), 0, 1, 2, 3)
                for power in range(N_COEFFICIENTS - 2, -1, -2)
            )
            for term in terms:
                total = builder.call(fused, [total, mixed(square, square, a, a, b, b), term])
            sums.append(total)
        result = builder.call(fused, [mixed(*sums, 1, 5, 3, 7), place, mixed(*sums, 0, 4, 2, 6)])
        builder.store(result, builder.bitcast(values, four.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.none(table, firsts, places, types.uintp), generate
