import json
from typing import Annotated, Literal

import typer


def schema(
    message: Annotated[
        Literal["reading", "sample", "sample-change", "assignment", "marker", "frame", "alert"],
        typer.Argument(metavar="MESSAGE", help="reading, sample, sample-change, assignment, marker, frame or alert."),
    ],
) -> None:
    from ...schemas.messages import json_schemas

    print(json.dumps(json_schemas()[message], indent=2))
