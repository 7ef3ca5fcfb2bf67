"""Vector instructions (SIMD) for kernels whose rows are short and lie far apart.

The compiler vectorises only long loops. A loop over a row of 8 to 50 numbers stays scalar, and is several
times slower. A vector here holds `LANES` or `WIDE` neighbouring numbers of one row of a two-dimensional,
contiguous array. Vectors are added, subtracted and multiplied with each other and with numbers, lane by lane.
LLVM turns that into whatever instructions the processor has. Only numba's kernels can call these functions.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES, WIDE = 8, 32
ROWS_AHEAD = 12  # A row that is prefetched this many rows early has arrived when it is needed.
_WORD = ir.IntType(32)
_Typed = tuple[Any, Callable[..., Any]]  # This is a signature, and the function that emits its code.


class _Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(
            manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.lanes)
        )


def _repeated(builder: Any, value: Any, lanes: int) -> Any:
    empty = ir.VectorType(value.type, lanes)(ir.Undefined)
    first = builder.insert_element(empty, value, _WORD(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_WORD, lanes)([0] * lanes))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, wanted: _Vector) -> Any:
    if isinstance(kind, _Vector):
        return value
    return _repeated(builder, context.cast(builder, value, kind, wanted.dtype), wanted.lanes)


def _place(context: Any, builder: Any, kinds: Any, arguments: Any) -> tuple[Any, Any]:
    """The address of (array, row, column), and the number of columns from there on."""
    array = context.make_array(kinds[0])(context, builder, arguments[0])
    row, column = (context.cast(builder, arguments[n], kinds[n], types.intp) for n in (1, 2))
    left = builder.sub(builder.extract_value(array.shape, 1), column)
    return cgutils.get_item_pointer(context, builder, kinds[0], array, [row, column]), left


def _masked(builder: Any, action: str, returns: Any, vector: Any, left: Any, *arguments: Any) -> Any:
    """Load or store only the first `left` lanes. The mask goes where `arguments` has None."""
    lanes = ir.VectorType(_WORD, vector.count)(list(range(vector.count)))
    mask = builder.icmp_signed("<", lanes, _repeated(builder, builder.trunc(left, _WORD), vector.count))
    values = [mask if each is None else each for each in arguments]
    name = f"llvm.masked.{action}.v{vector.count}{vector.element.intrinsic_name}.p0"
    kind = ir.FunctionType(returns, [each.type for each in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _is_table(array: Any) -> bool:
    return isinstance(array, types.Array) and array.ndim == 2 and array.layout == "C"


def _loader(lanes: int) -> Any:
    def typed(_typing: Any, array: Any, row: Any, column: Any) -> _Typed | None:
        """The vector that begins at `array[row, column]`. Lanes beyond the end of the row are zero."""

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            address, left = _place(context, builder, signature.args, arguments)
            vector = context.get_value_type(signature.return_type)
            address = builder.bitcast(address, vector.as_pointer())
            return _masked(builder, "load", vector, vector, left, address, _WORD(1), None, vector(None))

        return (_Vector(array.dtype, lanes)(array, row, column), emit) if _is_table(array) else None

    return intrinsic(typed)


def _store(_typing: Any, array: Any, row: Any, column: Any, vector: Any) -> _Typed | None:
    """Write a vector from `array[row, column]` on, as far as the row goes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        (address, left), value = _place(context, builder, signature.args, arguments), arguments[3]
        address = builder.bitcast(address, value.type.as_pointer())
        with builder.if_else(builder.icmp_signed(">=", left, left.type(vector.lanes))) as (whole, part):
            with whole:  # Some processors are slow to store through a mask.
                builder.store(value, address, align=1)
            with part:
                _masked(builder, "store", ir.VoidType(), value.type, left, value, address, _WORD(1), None)

    fits = _is_table(array) and vector.dtype == array.dtype
    return (types.void(array, row, column, vector), emit) if fits else None


def _lane_by_lane(operation: Callable[[Any, Any, Any, bool], Any]) -> Any:
    """A function of two vectors, or of a vector and a number, which is converted to the vector's type."""

    def typed(_typing: Any, first: Any, second: Any) -> _Typed | None:
        vectors = {each for each in (first, second) if isinstance(each, _Vector)}

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            wanted, pairs = signature.return_type, zip(arguments, signature.args, strict=True)
            one, other = (_as_vector(context, builder, *pair, wanted) for pair in pairs)
            return operation(builder, one, other, isinstance(wanted.dtype, types.Float))

        return (vectors.pop()(first, second), emit) if len(vectors) == 1 else None

    return intrinsic(typed)


def _define(symbol: Callable[..., Any], name: str) -> None:
    function = _lane_by_lane(
        lambda builder, one, other, real: getattr(builder, "f" * real + name)(
            one, other, flags=["contract"] * real
        )
    )

    @overload(symbol, jit_options={"forceinline": True}, strict=False)
    def _on_vectors(first: Any, second: Any) -> Any:
        if isinstance(first, _Vector) or isinstance(second, _Vector):
            return lambda first, second: function(first, second)
        return None


def _extreme(order: str) -> Any:
    def choose(builder: Any, one: Any, other: Any, real: bool) -> Any:
        compare = builder.fcmp_ordered if real else builder.icmp_signed
        return builder.select(compare(order, one, other), one, other)

    return _lane_by_lane(choose)


def _where_positive(_typing: Any, test: Any, vector: Any, otherwise: Any) -> _Typed:
    """The lanes of `vector` in which the real vector `test` is positive, and elsewhere `otherwise`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        positive = builder.fcmp_ordered(">", arguments[0], arguments[0].type(None))
        return builder.select(
            positive, arguments[1], _as_vector(context, builder, arguments[2], otherwise, vector)
        )

    return vector(test, vector, otherwise), emit


def _any_positive(_typing: Any, vector: Any) -> _Typed:
    """Whether any lane of a real vector is positive."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        positive = builder.fcmp_ordered(">", arguments[0], arguments[0].type(None))
        return builder.icmp_unsigned(
            "!=", builder.bitcast(positive, bits := ir.IntType(vector.lanes)), bits(0)
        )

    return types.boolean(vector), emit


def _take(_typing: Any, array: Any, indices: Any) -> _Typed:
    """The elements of a contiguous, one-dimensional array at a vector of indices, which are not checked."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        vector = context.get_value_type(signature.return_type)(ir.Undefined)
        for lane in map(_WORD, range(indices.lanes)):
            value = builder.load(builder.gep(data, [builder.extract_element(arguments[1], lane)]))
            vector = builder.insert_element(vector, value, lane)
        return vector

    return _Vector(array.dtype, indices.lanes)(array, indices), emit


def _prefetch(_typing: Any, array: Any, row: Any) -> _Typed:
    """Start to fetch a row of a two-dimensional array. It changes nothing but the speed."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        first = context.get_constant(types.intp, 0)
        address = _place(context, builder, (array, row, types.intp), (*arguments, first))[0]
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _WORD, _WORD, _WORD])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        # The flags ask for data, to be written.
        builder.call(hint, [builder.bitcast(address, cgutils.voidptr_t), _WORD(1), _WORD(3), _WORD(1)])

    return types.void(array, row), emit


_define(operator.add, "add")
_define(operator.sub, "sub")
_define(operator.mul, "mul")
minimum, maximum = _extreme("<"), _extreme(">")
load, load_wide = _loader(LANES), _loader(WIDE)
store: Any = intrinsic(_store)
where_positive: Any = intrinsic(_where_positive)
any_positive: Any = intrinsic(_any_positive)
take: Any = intrinsic(_take)
prefetch: Any = intrinsic(_prefetch)
