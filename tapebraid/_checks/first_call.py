"""One call of a function and of its adjoint, so that slips show before any long work."""

from tapebraid._checks.batching import BARE_ENTRIES, LAST_AXIS
from tapebraid._checks.directions import any_bar
from tapebraid._checks.fourier import require_transforms_in_space
from tapebraid._checks.lists import blame_lists
from tapebraid._checks.probe import Probe, Sample
from tapebraid._errors import AdjointError, BatchError, NonFiniteError
from tapebraid._vectors.arrays import ArraySpace, ShapeError
from tapebraid._vectors.tree import StructureError

_SLIPS = (AdjointError, BatchError, NameError, AttributeError, TypeError, ImportError)


def first_call(probe: Probe, point: Sample, *, gradient: bool, real: bool) -> None:
    """Raise what the function or its adjoint raises at `point`.

    Unless the solve is sure to make this very call (`real`), the function may be undefined
    there, and only errors that have nothing to do with the point are raised.
    """
    try:
        _call(probe, point, gradient=gradient, real=real)
    except BatchError:
        raise
    except Exception as error:
        blame_lists(probe, point, error, gradient=gradient)
        raise
    if gradient:
        require_transforms_in_space(probe, point)


def require_time_axis(probe: Probe, point: Sample) -> None:
    """The part of `first_call` that a trace does not prove: the function's use of a batch."""
    require_transforms_in_space(probe, point)
    try:
        probe.value(point)
    except Exception as error:
        _blame_time_axis(probe, point, error)


def _call(probe: Probe, point: Sample, *, gradient: bool, real: bool) -> None:
    try:
        value = probe.value(point)
    except Exception as error:
        if gradient:
            require_transforms_in_space(probe, point)
        _blame_time_axis(probe, point, error)
        if real or _is_slip(error):
            raise
        return
    if gradient:
        try:
            probe.adjoint(point, any_bar(probe.target, value))
        except NonFiniteError:
            pass  # the solve reports it, with the true bar
        except Exception as error:
            if real or _is_slip(error):
                raise


def _is_slip(error: Exception) -> bool:
    return isinstance(error, _SLIPS) or isinstance(error.__context__, StructureError)


def _blame_time_axis(probe: Probe, point: Sample, error: Exception) -> None:
    """Raise a BatchError if the function is one for a bare point, marked as vectorized."""
    if not probe.rules.vectorized or isinstance(error, BatchError):
        return
    if not isinstance(probe.space, ArraySpace) or probe.space.size > BARE_ENTRIES:
        return
    if not isinstance(error.__context__, ShapeError) and (
        type(error) is not ValueError or isinstance(error.__context__, StructureError)
    ):
        return
    try:
        Probe(probe.kernel, probe.p, bare=True).value(point)
    except Exception:
        return
    raise BatchError(
        f"{probe.title} works on a state without a time axis, but fails with one: {error} "
        f"{LAST_AXIS}"
    ) from error
