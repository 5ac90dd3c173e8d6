"""The modulators, which turn a control into the instants at which the gates switch."""
