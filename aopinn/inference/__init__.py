"""From the best fits to intervals, bands, forecasts and warnings."""
