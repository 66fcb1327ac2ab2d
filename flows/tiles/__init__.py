"""The flow with several tiles. `wiring.py` explains it."""
