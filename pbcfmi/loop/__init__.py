"""The closed loop as a period map x⁺ = P(x), with its steady state, margins and responses."""
