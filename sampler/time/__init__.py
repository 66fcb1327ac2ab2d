"""Ticks, and the watermark that decides when they close."""
