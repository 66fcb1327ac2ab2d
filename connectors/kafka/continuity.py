"""Checks that a partition is still the log that was read, so that no message is passed over unnoticed.

An offset alone cannot show that. A topic that is made again, and a log that a new leader cuts back, soon grow past it.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from .consumer import NO_EPOCH, Consumer, Offset


class Position(NamedTuple):
    """The next offset, in the topic of this id. No leader later than `epoch` wrote what lies before it."""

    offset: int
    topic_id: str | None = None
    epoch: int = NO_EPOCH


@dataclass(frozen=True)
class Loss:
    """A break in a partition. `resumed_at` is None if the partition is gone."""

    cause: Literal["deleted", "truncated", "recreated"]
    partition: int
    read_to: int
    resumed_at: int | None


def find_loss(consumer: Consumer, partition: int, position: Position, first: int, high: Offset) -> Loss | None:
    """For a topic whose id has not changed, or is not known. `first` is the oldest offset that is left."""
    read_to = position.offset
    if NO_EPOCH < high.epoch < position.epoch:
        return Loss("recreated", partition, read_to, first)
    if first > read_to:
        return Loss("deleted", partition, read_to, first)
    if NO_EPOCH < position.epoch < high.epoch:
        same_until = consumer.divergence(partition, Offset(read_to, position.epoch))
        return Loss("truncated", partition, read_to, max(first, same_until)) if same_until < read_to else None
    return Loss("recreated", partition, read_to, first) if high.offset < read_to else None


def explain_losses(topic: str, losses: list[Loss]) -> tuple[str, str]:
    """What has happened, and from where reading can go on."""
    problems: list[str] = []
    if anew := [loss for loss in losses if loss.cause == "recreated"]:
        where = ", ".join(f"partition {loss.partition} to offset {loss.read_to:,}" for loss in anew)
        problems.append(
            f"The topic {topic} was made anew or restored since this folder read it ({where}). "
            "Any messages that followed in the old one are lost."
        )
    problems += [
        f"A change of leader truncated partition {loss.partition} of {topic} at offset {loss.resumed_at:,}, but this "
        f"folder has read it to {loss.read_to:,}. Kafka has lost messages there, and gives their offsets to new ones."
        for loss in losses
        if loss.cause == "truncated"
    ]
    if gone := {loss.partition: (loss.resumed_at or 0) - loss.read_to for loss in losses if loss.cause == "deleted"}:
        where = ", ".join(f"{count:,} in partition {number}" for number, count in sorted(gone.items()))
        problems.append(
            f"Kafka has deleted {sum(gone.values()):,} messages of {topic} before they were read ({where})."
        )
    truncated = any(loss.cause == "truncated" for loss in losses)
    return " ".join(problems), "the point of divergence" if truncated else "the oldest message that is left"
