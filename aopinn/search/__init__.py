"""From no guess to the best fits."""
