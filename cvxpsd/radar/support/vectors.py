"""Teaches Numba the types and functions of `lanes.py`. Only this file needs to know about LLVM.

A real value in lanes is an LLVM vector, and a complex one is a pair of them. Each operation is
written once, on `_Parts`, whichever of these or of plain numbers it is given.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import binding, ir
from numba import config, types
from numba.extending import intrinsic, lower_builtin, lower_cast, models, overload, register_model

from cvxpsd.support.numba_internals import (
    AbstractTemplate,
    Conversion,
    cgutils,
    infer,
    infer_global,
    make_array,
    populate_array,
    signature,
)

_FEATURES = config.CPU_FEATURES
if _FEATURES is None:
    _FEATURES = binding.get_host_cpu_features().flatten()
LANES = 8 if "+avx512f" in _FEATURES else 4  # doubles in a vector register

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_ZERO = _VECTOR(None)
_FUSED = ("contract",)  # lets a product and a sum become one instruction
_ALIGNMENT = 8 * LANES  # bytes. A vector that straddles two cache lines takes twice as long
_LAYOUTS = {
    "real": _VECTOR,
    "complex": ir.LiteralStructType([_VECTOR, _VECTOR]),
    "mask": ir.VectorType(ir.IntType(1), LANES),
    "rows": ir.VectorType(ir.IntType(64), LANES),
}


class _Lanes(types.Type):
    def __init__(self, kind: str) -> None:
        self.kind = kind
        super().__init__(f"{kind}_lanes")

    def can_convert_from(self, _: Any, other: Any) -> Any:
        """So that a sum can start from a plain zero."""
        widens = self == _kind_of(self, other)
        return Conversion.safe if widens else None

    def unify(self, _: Any, other: Any) -> Any:
        return self if (self, other) == (_MASK, types.boolean) else _kind_of(self, other)


_REAL, _COMPLEX, _MASK, _ROWS = map(_Lanes, _LAYOUTS)


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _Lanes) -> None:
        super().__init__(manager, numba_type, _LAYOUTS[numba_type.kind])


def _kind_of(*given: Any) -> _Lanes | None:
    """The type of a sum of these, or None if one is not a number."""
    numbers = types.Number, types.Boolean
    if not all(each in (_REAL, _COMPLEX) or isinstance(each, numbers) for each in given):
        return None
    is_complex = any(each == _COMPLEX or isinstance(each, types.Complex) for each in given)
    return _COMPLEX if is_complex else _REAL


class _Parts(NamedTuple):
    """Two vectors. `imag` is None for a real value, which saves half of the arithmetic."""

    real: Any
    imag: Any = None


def _split(context: Any, builder: Any, value: Any, kind: Any) -> _Parts:
    if kind == _COMPLEX:
        return _Parts(builder.extract_value(value, 0), builder.extract_value(value, 1))
    if isinstance(kind, _Lanes):
        return _Parts(value)
    numbers = _scalar_parts(context, builder, value, kind)
    return _Parts(*(_vector(builder, [each] * LANES) for each in numbers))


def _scalar_parts(context: Any, builder: Any, value: Any, kind: Any) -> list[Any]:
    if not isinstance(kind, types.Complex):
        return [context.cast(builder, value, kind, types.float64)]
    value = context.cast(builder, value, kind, types.complex128)
    return [builder.extract_value(value, 0), builder.extract_value(value, 1)]


def _joined(builder: Any, parts: _Parts, kind: Any) -> Any:
    if kind != _COMPLEX:
        return parts.real
    return cgutils.make_anonymous_struct(builder, [parts.real, parts.imag or _ZERO])


def _vector(builder: Any, numbers: list[Any]) -> Any:
    vector = ir.VectorType(numbers[0].type, LANES)(None)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def _numbers(builder: Any, vector: Any) -> list[Any]:
    return [builder.extract_element(vector, ir.IntType(32)(lane)) for lane in range(LANES)]


def _call(builder: Any, name: str, vector: Any) -> Any:
    """Apply one of LLVM's own functions, such as sqrt."""
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, [vector])


@lower_cast(types.Number, _Lanes)
@lower_cast(_Lanes, _Lanes)
def _widen(context: Any, builder: Any, old: Any, new: Any, value: Any) -> Any:
    return _joined(builder, _split(context, builder, value, old), new)


def _declare(function: Any, signature_for: Callable[..., Any]) -> None:
    """Tell Numba the signature that `function` has, given the types of its arguments."""

    @infer
    class Typing(AbstractTemplate):
        key = function

        def generic(self, given: Any, _: Any) -> Any:
            return signature_for(*map(types.unliteral, given))

    infer_global(function, types.Function(Typing))


def _define(function: Any, build: Callable[..., _Parts], result: Any = None) -> None:
    """Compile `function` by `build`, wherever one of its arguments is in lanes.

    Its result has the type `result`, or else that of a sum of its arguments.
    """

    def signature_for(*given: Any) -> Any:
        kind = _kind_of(*(each for each in given if each != _MASK))
        if kind is None or not any(isinstance(each, _Lanes) for each in given):
            return None
        return None if (function, kind) == (abs, _COMPLEX) else signature(result or kind, *given)

    _declare(function, signature_for)

    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        parts = [_split(context, builder, *each) for each in zip(values, call.args, strict=True)]
        return _joined(builder, build(builder, *parts), call.return_type)

    lower_builtin(function, _Lanes, types.VarArg(types.Any))(generate)
    lower_builtin(function, types.Number, _Lanes)(generate)


def _add(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    imag = builder.fadd(a.imag, b.imag, flags=_FUSED) if a.imag and b.imag else a.imag or b.imag
    return _Parts(builder.fadd(a.real, b.real, flags=_FUSED), imag)


def _negate(builder: Any, a: _Parts) -> _Parts:
    return _Parts(builder.fneg(a.real), a.imag and builder.fneg(a.imag))


def _subtract(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    return _add(builder, a, _negate(builder, b))


def _times_i(builder: Any, a: _Parts) -> _Parts:
    return _Parts(builder.fneg(a.imag) if a.imag else _ZERO, a.real)


def _multiply(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    def scaled(factor: Any, z: _Parts) -> _Parts:
        return _Parts(*(part and builder.fmul(factor, part, flags=_FUSED) for part in z))

    if not (a.imag and b.imag):
        return scaled(b.real, a) if a.imag else scaled(a.real, b)
    return _add(builder, scaled(a.real, b), _times_i(builder, scaled(a.imag, b)))


def _divide(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    if b.imag:
        raise NotImplementedError("lanes cannot be divided by a complex number")
    return _Parts(*(part and builder.fdiv(part, b.real) for part in a))


def _squared(builder: Any, a: _Parts) -> _Parts:
    squares = [_multiply(builder, _Parts(part), _Parts(part)) for part in a if part]
    return _add(builder, *squares) if a.imag else squares[0]


def _where(builder: Any, mask: _Parts, a: _Parts, b: _Parts) -> _Parts:
    pairs = zip(a, b, strict=True)
    return _Parts(
        *((x or y) and builder.select(mask.real, x or _ZERO, y or _ZERO) for x, y in pairs)
    )


def _less(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    return _Parts(builder.fcmp_ordered("<", a.real, b.real))


def _any_lane(builder: Any, mask: _Parts) -> _Parts:
    bits = builder.bitcast(mask.real, ir.IntType(LANES))
    return _Parts(builder.icmp_unsigned("!=", bits, bits.type(0)))


for _operators, _build in (
    ((operator.add, operator.iadd), _add),
    ((operator.sub, operator.isub), _subtract),
    ((operator.mul, operator.imul), _multiply),
    ((operator.truediv, operator.itruediv), _divide),
):
    for _operator in _operators:
        _define(_operator, _build)
_define(operator.neg, _negate)
_define(operator.lt, _less, _MASK)
_define(operator.gt, lambda builder, a, b: _less(builder, b, a), _MASK)
_define(abs, lambda builder, a: _Parts(_call(builder, "fabs", a.real)))

# For each function of lanes.py: how it is built, and the type of its result.
_FUNCTIONS: dict[str, tuple[Callable[..., _Parts], Any]] = {
    "where": (_where, None),
    "maximum": (lambda builder, a, b: _where(builder, _less(builder, a, b), b, a), None),
    "minimum": (lambda builder, a, b: _where(builder, _less(builder, b, a), b, a), None),
    "any_lane": (_any_lane, types.boolean),
    "conj": (lambda builder, a: _Parts(a.real, a.imag and builder.fneg(a.imag)), None),
    "real": (lambda _, a: _Parts(a.real), _REAL),
    "squared": (_squared, _REAL),
    "times_i": (_times_i, _COMPLEX),
    "phasor": (lambda b, a: _Parts(_call(b, "cos", a.real), _call(b, "sin", a.real)), _COMPLEX),
    "sqrt": (lambda builder, a: _Parts(_call(builder, "sqrt", a.real)), None),
    "exp": (lambda builder, a: _Parts(_call(builder, "exp", a.real)), None),
    "log": (lambda builder, a: _Parts(_call(builder, "log", a.real)), None),
}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let kernels call this function of `lanes.py`, which is known by its name."""
    name = function.__name__
    if name in _FUNCTIONS:
        _define(function, *_FUNCTIONS[name])
    elif name == "group":
        _define_group(function)
    elif name == "group_of":
        _define_group_of(function)
    elif name == "fill":  # Numba widens the argument to the type that is declared
        _declare(function, lambda _: signature(_REAL, _REAL))
        lower_builtin(function, _Lanes)(lambda _, __, ___, values: values[0])
    else:
        _define_array(function, {"reals": _REAL, "complexes": _COMPLEX}[name])
    return function


def _define_group(function: Any) -> None:
    _declare(function, lambda *_: signature(_ROWS, types.int64, types.int64))

    @lower_builtin(function, types.int64, types.int64)
    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return _vector(builder, _next_rows(builder, *values))


def _define_group_of(function: Any) -> None:
    _declare(function, lambda *_: signature(_ROWS, types.int64[::1], types.int64))

    @lower_builtin(function, types.Array, types.int64)
    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        rows = make_array(call.args[0])(context, builder, values[0])
        indices = _next_rows(builder, values[1], rows.nitems)
        return _vector(builder, [builder.load(builder.gep(rows.data, [i])) for i in indices])


def _next_rows(builder: Any, first: Any, count: Any) -> list[Any]:
    last = builder.sub(count, count.type(1))
    rows = [builder.add(first, first.type(lane)) for lane in range(LANES)]
    return [builder.select(builder.icmp_signed("<", row, last), row, last) for row in rows]


def _define_array(function: Any, kind: _Lanes) -> None:
    _declare(function, lambda shape: signature(types.Array(kind, len(shape), "C"), shape))

    @lower_builtin(function, types.UniTuple)
    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        shape = cgutils.unpack_tuple(builder, values[0])
        sizes = [context.get_constant(types.intp, _ALIGNMENT * (2 if kind == _COMPLEX else 1))]
        for length in reversed(shape):
            sizes.insert(0, builder.mul(sizes[0], length))
        memory = context.nrt.meminfo_alloc_aligned(builder, sizes[0], _ALIGNMENT)
        data = context.nrt.meminfo_data(builder, memory)
        array = make_array(call.return_type)(context, builder)
        data = builder.bitcast(data, array.data.type)
        populate_array(array, data, shape, sizes[1:], sizes[-1], memory)
        return array._getvalue()


def _indexes_rows(array: Any, index: Any) -> bool:
    first = index[0] if isinstance(index, types.BaseTuple) and len(index) else index
    return isinstance(array, types.Array) and first == _ROWS


def _pointers(context: Any, builder: Any, call: Any, values: Any) -> list[Any]:
    """To array[rows, i, j…], for each lane."""
    array_type, index_type = call.args[:2]
    array, index = values[:2]
    rows = index
    others = []
    if index_type != _ROWS:
        rows, *others = cgutils.unpack_tuple(builder, index)
        pairs = zip(others, index_type[1:], strict=True)
        others = [context.cast(builder, *each, types.intp) for each in pairs]
    array = make_array(array_type)(context, builder, array)
    return [
        cgutils.get_item_pointer(context, builder, array_type, array, [row, *others])
        for row in _numbers(builder, rows)
    ]


@intrinsic
def _gather(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        pointers = _pointers(context, builder, call, values)
        loaded = [context.unpack_value(builder, array.dtype, each) for each in pointers]
        by_lane = [_scalar_parts(context, builder, each, array.dtype) for each in loaded]
        parts = (_vector(builder, list(each)) for each in zip(*by_lane, strict=True))
        return _joined(builder, _Parts(*parts), call.return_type)

    return signature(_kind_of(array.dtype), array, index), generate


@intrinsic
def _scatter(_: Any, array: Any, index: Any, value: Any) -> Any:
    kind = _kind_of(array.dtype)
    scalar = types.complex128 if kind == _COMPLEX else types.float64

    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        parts = (part for part in _split(context, builder, values[2], kind) if part)
        by_lane = zip(*(_numbers(builder, part) for part in parts), strict=True)
        for pointer, each in zip(_pointers(context, builder, call, values), by_lane, strict=True):
            number = cgutils.make_anonymous_struct(builder, each) if kind == _COMPLEX else each[0]
            number = context.cast(builder, number, scalar, array.dtype)
            context.pack_value(builder, array.dtype, number, pointer)
        return context.get_dummy_value()

    return types.none(array, index, kind), generate


@overload(operator.getitem)
def _getitem(array: Any, index: Any) -> Any:
    def gather(array: Any, index: Any) -> Any:
        return _gather(array, index)

    return gather if _indexes_rows(array, index) else None


@overload(operator.setitem)
def _setitem(array: Any, index: Any, value: Any) -> Any:
    def scatter(array: Any, index: Any, value: Any) -> None:
        _scatter(array, index, value)

    return scatter if _indexes_rows(array, index) else None
