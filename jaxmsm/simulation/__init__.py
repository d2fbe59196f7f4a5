"""Simulated panel data, and the scenarios of Gomon and Putter (2024)."""

from jaxmsm.simulation.hazards import Weibull
from jaxmsm.simulation.scenarios import scenario
from jaxmsm.simulation.schedules import RandomVisits, ScheduledVisits
from jaxmsm.simulation.simulator import simulate
from jaxmsm.simulation.true_curves import truth

__all__ = ["RandomVisits", "ScheduledVisits", "Weibull", "scenario", "simulate", "truth"]
