"""Episodes: connected devices past a limit, followed from tick to tick. docs/episodes.md has the rule."""
