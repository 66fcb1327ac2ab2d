"""Where readings and edits of the fleet come from."""
