"""The ages of a full store's history: packed, rounded, and without regions. docs/history.md has the layout."""
