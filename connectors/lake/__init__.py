"""A copy of a folder's tables in Apache Iceberg. Only `queue` works without the extra `iceberg`."""
