"""The `rounds` engine with a bytewax key for each device. `wiring.py` explains it."""
