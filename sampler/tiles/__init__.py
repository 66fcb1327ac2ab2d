"""How a fleet is cut into tiles."""
