"""What a calibration says of its series: bands, simulated data, residuals and misfit."""
