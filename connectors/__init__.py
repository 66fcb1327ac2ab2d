"""The outside world: readings and fleets from files, Kafka, and the Parquet store."""
