"""What a solve cost, and what it would cost on another number of ranks."""

from tapebraid._prediction.costs import Costs, costs_of
from tapebraid._prediction.speedup import speedup

__all__ = ["Costs", "costs_of", "speedup"]
