"""Adaptive sampling for sensor fleets. pyproject.toml mounts the repository's other source folders inside this one."""
