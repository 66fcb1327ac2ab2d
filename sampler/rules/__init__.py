"""What a link costs, how strong a device is, and how two values differ."""
