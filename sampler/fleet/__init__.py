"""Devices, their places and the links between them."""
