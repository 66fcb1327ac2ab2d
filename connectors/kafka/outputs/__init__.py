"""The way from the outbox to the output topics: delivery, the feed, and keeping the topics ours and whole."""
