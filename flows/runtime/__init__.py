"""Running a flow: recovery, clusters, stopping and backpressure."""
