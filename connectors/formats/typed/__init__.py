"""Kafka messages that have a schema: Avro and Protobuf. Their libraries are the extra `registry`."""
