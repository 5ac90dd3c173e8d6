"""One scenario for many values, on this machine or a cluster."""
