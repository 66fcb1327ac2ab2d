import json
from typing import Annotated, Literal

import typer


def schema(
    message: Annotated[
        Literal["reading", "sample", "sample-change", "assignment", "marker", "frame", "alert"],
        typer.Argument(metavar="MESSAGE", help="reading, sample, sample-change, assignment, marker, frame or alert."),
    ],
) -> None:
    """Print the JSON Schema of a Kafka message."""
    from ...schemas.messages import json_schemas

    print(json.dumps(json_schemas()[message], indent=2))
