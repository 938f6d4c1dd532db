"""Inner solves of a step, differentiated by the implicit function theorem."""

from tapebraid._implicit.interface import fixed_point, root

__all__ = ["fixed_point", "root"]
