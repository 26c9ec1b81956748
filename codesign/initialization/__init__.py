"""Choose where training starts: search a linear model for a layout, and try its LQR or LQG on the real system."""
