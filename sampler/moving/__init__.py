"""Fleets whose readings say where their devices are: who has joined, where each is, and how they are linked."""
