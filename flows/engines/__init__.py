"""The two engines, which turn a group of closed ticks into regions."""
