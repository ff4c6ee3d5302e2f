"""The two things that global beams do to the spins."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Rotation:
    """exp(−i·angle·J_p), with J_p = J_x cos(axis) + J_y sin(axis)."""

    angle_rad: float
    axis_rad: float = 0.0


@dataclass(frozen=True)
class Twist:
    """exp(+i·angle·J_p²) from a Mølmer–Sørensen gate, or exp(+i·angle·J_z²) from a light-shift gate."""

    angle_rad: float
    axis_rad: float = 0.0
