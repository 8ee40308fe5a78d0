"""A vector of eight float32 values, for use inside kernels.

LLVM gives up vectorising a loop that touches dozens of arrays, as the solvers' loops do, because
it cannot prove that they do not overlap. Written with `Lanes`, they are vector code on every
processor. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

intrinsic: Any = extending.intrinsic  # its own annotation counts the typing context as an argument
WIDTH = 8
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_INDICES = ir.VectorType(ir.IntType(32), WIDTH)
_FLAGS = ("contract", "nsz")


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(ir.Constant(_VECTOR, None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(_INDICES, None))


def _lowered(build: Callable[..., Any]) -> Callable[..., Any]:
    """Turn `build(builder, *vectors)` into a Numba lowering that also takes plain numbers."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return build(builder, *(_vector(context, builder, *pair) for pair in pairs))

    return lower


def _define_operator(instruction: str, *operators: Any) -> None:
    lower = _lowered(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FLAGS))

    def typer(a: Any, b: Any) -> Any:
        known = all(kind == _LANES or isinstance(kind, types.Number) for kind in (a, b))
        return _LANES if known and _LANES in (a, b) else None

    for each in operators:
        type_callable(each)(lambda context: typer)
        for kinds in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
            lower_builtin(each, *kinds)(lower)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)


def _call(builder: Any, name: str, vector: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f32")
    return builder.call(function, [vector])


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _is_plain(array: Any, dtype: Any = types.float32) -> bool:
    return isinstance(array, types.Array) and array.dtype == dtype and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return the values from a flat index on."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, *values)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=4)

    return (_LANES(array, types.intp), lower) if _is_plain(array) else None


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write the values from a flat index on."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, *values[:2])
        builder.store(values[2], builder.bitcast(address, _VECTOR.as_pointer()), align=4)
        return context.get_dummy_value()

    return (types.none(array, types.intp, _LANES), lower) if _is_plain(array) else None


@intrinsic
def gather(_: Any, array: Any, index: Any, offsets: Any) -> Any:
    """Return the values at a flat index plus each of `offsets`, which are whole and below 2²⁴."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = _address(context, builder, array, *values[:2])
        whole, vector = builder.fptosi(values[2], _INDICES), ir.Constant(_VECTOR, None)
        for place in map(ir.IntType(32), range(WIDTH)):
            value = builder.load(builder.gep(first, [builder.extract_element(whole, place)]))
            vector = builder.insert_element(vector, value, place)
        return vector

    return (_LANES(array, types.intp, _LANES), lower) if _is_plain(array) else None


@intrinsic
def flags(_: Any, array: Any, index: Any) -> Any:
    """Return the booleans from a flat index on, as 0 and 1."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, *values)
        kind = ir.VectorType(ir.IntType(8), WIDTH).as_pointer()
        return builder.uitofp(builder.load(builder.bitcast(address, kind), align=1), _VECTOR)

    return (_LANES(array, types.intp), lower) if _is_plain(array, types.boolean) else None


@intrinsic
def lane(_: Any, a: Any, index: Any) -> Any:
    """Return the value in one lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float32(_LANES, types.intp), lower


@intrinsic
def first_less(_: Any, a: Any, b: Any) -> Any:
    """Return the first lane in which a < b, or WIDTH if there is none."""

    def build(builder: Any, left: Any, right: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", left, right), ir.IntType(WIDTH))
        return builder.zext(builder.cttz(bits, cgutils.false_bit), cgutils.intp_t)

    return types.intp(a, b), _lowered(build)


@intrinsic
def counting(_: Any) -> Any:
    """Return 0, 1, ..., 7."""
    return _LANES(), _lowered(lambda _: ir.Constant(_VECTOR, [float(i) for i in range(WIDTH)]))


@intrinsic
def splat(_: Any, a: Any) -> Any:
    """Return a number in every lane."""
    return _LANES(a), _lowered(lambda _, vector: vector)


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    return _LANES(a), _lowered(lambda builder, vector: _call(builder, "sqrt", vector))


@intrinsic
def floor(_: Any, a: Any) -> Any:
    return _LANES(a), _lowered(lambda builder, vector: _call(builder, "floor", vector))


@intrinsic
def where_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` where a < b, and `otherwise` elsewhere, which includes NaN."""

    def build(builder: Any, left: Any, right: Any, yes: Any, no: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", left, right), yes, no)

    return _LANES(a, b, then, otherwise), _lowered(build)
