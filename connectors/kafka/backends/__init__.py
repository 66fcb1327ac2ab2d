"""The implementations of `client.Client`, one for each library."""
