"""The models of a fleet: fixed, or named and placed by its readings."""
