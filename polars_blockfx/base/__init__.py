"""What every layer needs: errors, limits, labels, arrays, and safe writing."""
