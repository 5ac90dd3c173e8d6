"""The choice of a controller's gains and bandwidths."""
