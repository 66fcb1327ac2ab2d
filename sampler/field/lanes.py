"""Sixteen floats that a kernel computes with at once. The compiler leaves loops of so few turns one float at a time.

Lanes take + - * / with each other and with floats, and the functions here. All of it exists only inside kernels.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba.extending
from llvmlite import ir
from numba import types
from numba.core import cgutils

WIDTH = 16

_extending: Any = numba.extending
_FLOATS, _INDEX = ir.VectorType(ir.DoubleType(), WIDTH), ir.IntType(32)


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")
_extending.register_model(_LanesType)(lambda models, kind: _extending.models.PrimitiveModel(models, kind, _FLOATS))


def _picked(builder: Any, lanes: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(lanes, lanes, ir.Constant(ir.VectorType(_INDEX, WIDTH), places))


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """A number stands in every lane."""

    def everywhere(value: Any, kind: Any) -> Any:
        number = context.cast(builder, value, kind, types.float64)
        return _picked(builder, builder.insert_element(_FLOATS(ir.Undefined), number, _INDEX(0)), [0] * WIDTH)

    return [
        each if kind == _LANES else everywhere(each, kind) for each, kind in zip(values, signature.args, strict=True)
    ]


def _pairwise(emit: Callable[[Any, Any, Any], Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature, values))

    return _extending.intrinsic(lambda _, one, other: (_LANES(one, other), generate))


def _folded(emit: Callable[[Any, Any, Any], Any]) -> Any:
    """By halves, so a sum is rounded alike on every machine."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        lanes = values[0]
        for half in (8, 4, 2, 1):
            lanes = emit(builder, lanes, _picked(builder, lanes, [place ^ half for place in range(WIDTH)]))
        return builder.extract_element(lanes, _INDEX(0))

    return _extending.intrinsic(lambda _, lanes: (types.float64(lanes), generate))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    table, kinds = context.make_array(signature.args[0])(context, builder, values[0]), signature.args[1:3]
    at = [context.cast(builder, value, kind, types.intp) for value, kind in zip(values[1:3], kinds, strict=True)]
    return builder.bitcast(
        cgutils.get_item_pointer(context, builder, signature.args[0], table, at), _FLOATS.as_pointer()
    )


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values), align=8)


def _store(context: Any, builder: Any, signature: Any, values: Any) -> None:
    builder.store(values[3], _address(context, builder, signature, values), align=8)


def _root(_: Any, builder: Any, __: Any, values: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64"), values)


def _choice(comparison: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, one, other: builder.select(builder.fcmp_ordered(comparison, one, other), one, other)


def _give(sign: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    apply = _pairwise(emit)
    _extending.overload(sign, jit_options={"forceinline": True, "_nrt": False})(
        lambda one, other: (lambda one, other: apply(one, other)) if _LANES in (one, other) else None
    )


_give(operator.add, ir.IRBuilder.fadd)
_give(operator.sub, ir.IRBuilder.fsub)
_give(operator.mul, ir.IRBuilder.fmul)
_give(operator.truediv, ir.IRBuilder.fdiv)

# The floats of a C-ordered table from a row and a column on. Nothing checks that the row is long enough.
load: Any = _extending.intrinsic(lambda _, table, row, column: (_LANES(table, row, column), _load))
store: Any = _extending.intrinsic(lambda _, table, row, column, lanes: (types.void(table, row, column, lanes), _store))
root: Any = _extending.intrinsic(lambda _, lanes: (_LANES(lanes), _root))
lesser, greater = _pairwise(_choice("<")), _pairwise(_choice(">"))
total, least, most = _folded(ir.IRBuilder.fadd), _folded(_choice("<")), _folded(_choice(">"))
