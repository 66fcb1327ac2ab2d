"""Ways to divide a closed tick into regions."""
