"""Calibration and the closed loop."""
