"""The language of --formula. `sampler/readings/values` evaluates it."""
