"""The bytewax dataflows, and starting them. `dataflow.py` is the map; the command line is the public way in."""
