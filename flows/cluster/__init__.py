"""One process among those that run a flow: its context, the roll call, and the word that passes between them."""
