"""What `tune` does: tolerances and modes tried on recorded readings, beside simpler methods."""
