import threading

import pytest

from spacefluid.flows.runtime.background import worked_ahead


def test_items_come_in_order_from_another_thread_and_a_failure_comes_after_them():
    def items():
        yield from ((number, threading.get_ident()) for number in range(50))
        raise ValueError("line 51")

    taken = []
    with pytest.raises(ValueError, match="line 51"):
        taken.extend(worked_ahead(items()))
    assert [number for number, _ in taken] == list(range(50))
    assert threading.get_ident() not in {thread for _, thread in taken}


def test_closing_ends_the_work_which_was_only_a_little_ahead():
    made, ended = [], []

    def items():
        try:
            while True:
                made.append(None)
                yield None
        finally:
            ended.append(True)

    ahead = worked_ahead(items(), most=2)
    next(ahead)
    ahead.close()
    assert ended and len(made) <= 4
