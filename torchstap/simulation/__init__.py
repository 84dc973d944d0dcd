"""Simulated scenes with their truth."""

from torchstap.simulation.clutter import Clutter
from torchstap.simulation.flaws import Flaws
from torchstap.simulation.scene import Scene, Simulation, seeded_generator
from torchstap.simulation.sources import Jammer, Scatterers, Target

__all__ = ["Clutter", "Flaws", "Jammer", "Scatterers", "Scene", "Simulation", "Target", "seeded_generator"]
