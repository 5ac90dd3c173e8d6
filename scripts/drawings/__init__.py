"""The manual's circuits and block diagrams. Each function draws on a Schemdraw drawing."""
