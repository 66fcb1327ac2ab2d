"""What the operator sees of a running flow: logs, metrics and health."""
