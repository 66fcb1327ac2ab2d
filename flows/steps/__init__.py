"""The steps of the dataflow, as plain classes that know nothing of bytewax. Each declares the type of its state."""
