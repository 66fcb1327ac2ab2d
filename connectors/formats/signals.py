"""Several signals of one input. They differ in their value's field, their conditions, and how values are judged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ...sampler.readings.batches import Cells, Decoded
from ...schemas.inputs import InputSettings
from .roles import Role, reading_roles


@dataclass(frozen=True)
class Pass:
    """One reading of the input, by roles that serve some of the signals."""

    settings: InputSettings
    roles: dict[str, Role]
    # The role of each of those signals' values, by the signal's number.
    values: dict[int, str]

    def cells_of(self, signal: int, cells: Cells) -> Cells:
        role = self.values[signal]
        return cells if role == "value" else replace(cells, columns=cells.columns | {"value": cells.columns[role]})


def passes(signals: Sequence[InputSettings]) -> list[Pass]:
    """One for all, except where the value's field decides what the rows are, or where it is left to be found."""
    groups: dict[str | bool, list[int]] = {}
    for number, signal in enumerate(signals):
        field = signal.value_field
        groups.setdefault(field if field and signal.format in ("wide", "keyed") else bool(field), []).append(number)
    return [_pass(signals, numbers) for numbers in groups.values()]


def for_all(decoded: dict[int, Decoded], count: int) -> list[Decoded]:
    """The other signals get nothing of this pass."""
    return [decoded[n] if n in decoded else next(iter(decoded.values())).emptied() for n in range(count)]


def _pass(signals: Sequence[InputSettings], numbers: list[int]) -> Pass:
    first, roles, values = signals[numbers[0]], {}, {}
    for number in numbers:
        own, field = reading_roles(signals[number]), signals[number].value_field
        values[number] = "value" if field == first.value_field or "value" not in own else f"value {field}"
        roles |= {values[number] if name == "value" else name: role for name, role in own.items()}
    return Pass(first, roles, values)
