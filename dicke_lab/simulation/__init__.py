"""Plays a schedule on simulated ions."""
