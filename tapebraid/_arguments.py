"""Checks of arguments that every layer takes."""

import numbers
from typing import Any


def whole_number(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


class Default:
    """Marks an option's default, to tell it from the same value when that is set."""


def default(plain: Any) -> Any:
    """A value that equals `plain`, is a `Default`, and has `plain` as an attribute."""
    return type("Default", (type(plain), Default), {"plain": plain})(plain)
