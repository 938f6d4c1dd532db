"""TODO"""

from tapebraid._compiler.frontend import fallback

__all__ = ["fallback"]
