"""Linear control on plain matrices: LQR, Kalman filter, LQG, balanced truncation and system identification."""
