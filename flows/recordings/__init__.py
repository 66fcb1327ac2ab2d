"""What a replay can read: files of readings, or the history of a folder."""
