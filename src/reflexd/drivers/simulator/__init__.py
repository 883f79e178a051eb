"""A simulated participant: EEG, a force plate and an IMU on one timeline."""
