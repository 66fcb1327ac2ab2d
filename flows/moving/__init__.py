"""The steps' parts for --positions first and latest.

Readings name the devices and say where they are. A revision of the fleet is then only a list of devices, with no links.
Each closed tick carries the places, from which the election derives its links, and `tracks` records what changed.
"""
