"""Reading the topic of readings, and writing the output topics."""
