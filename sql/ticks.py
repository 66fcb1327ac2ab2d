"""The tick grid as DuckDB expressions. They carry the grid's own clock changes, so the views agree with the flow."""

from ..sampler.time.grid import TickGrid


def grid_facts(grid: TickGrid) -> dict[str, str]:
    """`tick_number` is an expression of `micros`, and `tick_start` one of `number`."""
    length = f"{grid.length}::BIGINT"
    if len(grid.eras) == 1:
        offset = grid.eras[0][1]
        return {"tick_number": _floored(f"(micros + {offset})", length), "tick_start": f"number * {length} - {offset}"}
    since, offsets, floors = (f"'{list(column)}'::BIGINT[]" for column in zip(*grid.eras, strict=True))
    number = f"greatest({_floored('_wall', length)}, ({floors})[_era])"
    number = _with("_wall", f"_given + ({offsets})[_era]", number)
    start = f"greatest(_given * {length} - ({offsets})[_era], ({since})[_era])"
    return {
        "tick_number": _in_era("micros", since, "<=", len(grid.eras), number),
        "tick_start": _in_era("number", floors, "<", len(grid.eras), start),
    }


def _floored(dividend: str, divisor: str) -> str:
    """DuckDB's // rounds towards zero, which is wrong before 1970."""
    return f"({dividend} // {divisor} - ({dividend} % {divisor} < 0)::BIGINT)"


def _with(name: str, value: str, expression: str) -> str:
    """Works the value out once, and outside the lambda, where no subquery may stand."""
    return f"list_transform([{value}], lambda {name}: {expression})[1]"


def _in_era(given: str, bounds: str, before: str, eras: int, expression: str) -> str:
    """A binary search for the last era whose bound is `before` the given."""
    steps = [1 << power for power in reversed(range(eras.bit_length()))]
    step = f"lambda _at, _step: if(({bounds})[_at + _step] {before} _given, _at + _step, _at)"
    found = _with("_era", f"list_reduce({steps}, {step}, 1)", expression)
    return _with("_given", given, f"if(_given IS NULL, NULL, {found})")
