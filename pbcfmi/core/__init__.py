"""What every layer uses: errors, units, limits, settings and safe writing."""
