"""Device tables and link tables."""
