"""What it takes to run plain classes on bytewax, and to start and stop them. It knows nothing of the steps."""
