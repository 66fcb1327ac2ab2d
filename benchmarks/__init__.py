"""Speed, memory and crash figures, each measured beside its yardstick in one run. See docs/performance.md."""
