"""Reference problems with known answers. Each function returns a `tapebraid.Problem`."""

from tapebraid.models._fisher import fisher
from tapebraid.models._odes import control, decay, van_der_pol
from tapebraid.models._pinene import pinene
from tapebraid.models._wake import wake

__all__ = ["control", "decay", "fisher", "pinene", "van_der_pol", "wake"]
