"""The steps of the dataflow, as plain classes, and the items that pass between them."""
