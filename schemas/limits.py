"""Stated limits on input, set above what real fleets bring. Past one, a message or row is rejected as too_large."""

# Four times what a Kafka broker takes by default. It also bounds a line of a text file.
MESSAGE_BYTES = 4 * 2**20
READINGS_PER_MESSAGE = 50_000
NESTING = 64
ID_CHARACTERS = 256

# A JSON file may be one object around all its readings, and such an object is read whole.
DOCUMENT_BYTES = 256 * 2**20
# How many lines a quoted CSV cell may span before its quote counts as a stray one.
LINES_PER_ROW = 100

# How much of a refused message or row is kept in `rejects`.
PAYLOAD_BYTES = 4096
# Of x and y. The square of a distance must still be a float.
FURTHEST_ON_A_PLANE = 1e150
