"""Complex numbers four at a time, so that a kernel can work on four beams at once.

A compiler cannot vectorise a recursion such as Levinson's, since each step needs the last. It can
run four such recursions side by side. Inside a kernel, a value of the type defined here holds four
complex numbers, one in each lane of the processor's vector registers. It takes `+`, `-`, `*` and
the functions below, so the kernel reads as if it worked on one beam.

Outside a kernel, `pack` lays series out in lanes, and `unpack` takes them back. Only this file
needs to know about LLVM.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import make_array, populate_array
from numpy.typing import NDArray

from cvxpsd.support.jit import kernel

LANES = 4  # doubles in a 256-bit register
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])  # the real parts, and the imaginary ones
_FUSED = ("contract",)  # lets a product and a sum become one instruction


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("ComplexLanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _PAIR)


@kernel
def pack(series: NDArray) -> NDArray:
    """Lay out complex series (S, n) as floats (⌈S / 4⌉, n, 2, 4). The last one fills any gap."""
    count, size = series.shape
    packed = np.empty((-(-count // LANES), size, 2, LANES))
    for group in range(len(packed)):
        for lane in range(LANES):
            row = series[min(group * LANES + lane, count - 1)]
            for i in range(size):
                packed[group, i, 0, lane] = row[i].real
                packed[group, i, 1, lane] = row[i].imag
    return packed


@kernel
def unpack(packed: NDArray, count: int) -> NDArray:
    """Undo `pack`, for `count` series."""
    series = np.empty((count, packed.shape[1]), np.complex128)
    for s in range(count):
        group, lane = divmod(s, LANES)
        for i in range(packed.shape[1]):
            series[s, i] = complex(packed[group, i, 0, lane], packed[group, i, 1, lane])
    return series


def zeros(count: int, size: int) -> NDArray:
    """What `pack` would make of `count` series of `size` zeros."""
    return np.zeros((-(-count // LANES), size, 2, LANES))


@intrinsic
def view(_: Any, packed: Any) -> Any:
    """In a kernel: see contiguous floats (..., 2, 4) as an array (...) of lanes."""
    if packed.layout != "C" or packed.dtype != types.float64:
        return None
    result = types.Array(_lanes, packed.ndim - 2, "C", aligned=False)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        old = make_array(packed)(context, builder, arguments[0])
        new = make_array(result)(context, builder)
        populate_array(
            new,
            data=builder.bitcast(old.data, _PAIR.as_pointer()),
            shape=[builder.extract_value(old.shape, axis) for axis in range(result.ndim)],
            strides=[builder.extract_value(old.strides, axis) for axis in range(result.ndim)],
            itemsize=context.get_constant(types.intp, 2 * LANES * 8),
            meminfo=old.meminfo,
        )
        context.nrt.incref(builder, packed, arguments[0])
        return new._getvalue()

    return result(packed), generate


def _parts(builder: Any, value: Any) -> tuple[Any, Any]:
    return builder.extract_value(value, 0), builder.extract_value(value, 1)


def _joined(builder: Any, real: Any, imag: Any = None) -> Any:
    value = builder.insert_value(_PAIR(None), real, 0)
    return value if imag is None else builder.insert_value(value, imag, 1)


def _each_lane(builder: Any, name: str, vector: Any) -> Any:
    """Apply one of LLVM's own functions, such as sqrt."""
    name = f"llvm.{name}.v{LANES}f64"
    function = builder.module.globals.get(name)
    function = function or ir.Function(builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), name)
    return builder.call(function, [vector])


def _implements(function: Callable[..., Any], count: int) -> Callable[..., Any]:
    """Define `function` of `count` values in lanes, from their real and imaginary parts."""

    def register(build: Callable[..., tuple]) -> Callable[..., tuple]:
        def result_type(*given: Any) -> Any:
            return _lanes if all(each == _lanes for each in given) else None

        typers = {1: lambda a: result_type(a), 2: lambda a, b: result_type(a, b)}
        type_callable(function)(lambda _: typers[count])

        @lower_builtin(function, *[_LanesType] * count)
        def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
            parts = [part for value in arguments for part in _parts(builder, value)]
            return _joined(builder, *build(builder, *parts))

        return build

    return register


@intrinsic
def fill(_: Any, number: Any) -> Any:
    """In a kernel: put one real number in every lane."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        value = context.cast(builder, arguments[0], number, types.float64)
        vector = _VECTOR(None)
        for lane in range(LANES):
            vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
        return _joined(builder, vector)

    return _lanes(number), generate


def conj(z: Any) -> Any:
    """The complex conjugate."""
    return np.conj(z)


def log(z: Any) -> Any:
    """The logarithm of the real part."""
    return np.log(z.real)


def inverse_root(z: Any) -> Any:
    """One over the square root of the real part."""
    return 1 / np.sqrt(z.real)


@_implements(operator.add, 2)
@_implements(operator.iadd, 2)
def _add(builder: Any, a: Any, b: Any, c: Any, d: Any) -> tuple:
    return builder.fadd(a, c, flags=_FUSED), builder.fadd(b, d, flags=_FUSED)


@_implements(operator.sub, 2)
@_implements(operator.isub, 2)
def _subtract(builder: Any, a: Any, b: Any, c: Any, d: Any) -> tuple:
    return builder.fsub(a, c, flags=_FUSED), builder.fsub(b, d, flags=_FUSED)


@_implements(operator.mul, 2)
@_implements(operator.imul, 2)
def _multiply(builder: Any, a: Any, b: Any, c: Any, d: Any) -> tuple:
    ac, bd, ad, bc = (
        builder.fmul(*pair, flags=_FUSED) for pair in [(a, c), (b, d), (a, d), (b, c)]
    )
    return builder.fsub(ac, bd, flags=_FUSED), builder.fadd(ad, bc, flags=_FUSED)


@_implements(operator.neg, 1)
def _negate(builder: Any, real: Any, imag: Any) -> tuple:
    return builder.fneg(real), builder.fneg(imag)


@_implements(conj, 1)
def _conj(builder: Any, real: Any, imag: Any) -> tuple:
    return real, builder.fneg(imag)


@_implements(log, 1)
def _log(builder: Any, real: Any, _: Any) -> tuple:
    return (_each_lane(builder, "log", real),)


@_implements(inverse_root, 1)
def _inverse_root(builder: Any, real: Any, _: Any) -> tuple:
    return (builder.fdiv(_VECTOR([1.0] * LANES), _each_lane(builder, "sqrt", real)),)
