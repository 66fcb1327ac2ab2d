"""What a flow with several tiles keeps on disk."""
