"""The manual's lists of supported functions are those of the compiler's tables."""

import pkgutil
import runpy
from pathlib import Path

SCRIPT = runpy.run_path(str(Path(__file__).parents[1] / "docs/list_supported.py"))
PAGE = SCRIPT["PAGE"].read_text(encoding="utf-8")


def test_the_page_is_up_to_date():
    """Releases of a library differ in which functions they have, and under which other names."""
    listed, supported = SCRIPT["listed"](PAGE), SCRIPT["supported"]()
    assert listed.keys() == supported.keys(), "Give each module a list in docs/supported.md."
    for module, names in supported.items():
        installed = pkgutil.resolve_name(module)
        present = {name for name in listed[module] if name in names or hasattr(installed, name)}
        found, expected = ({getattr(installed, x, x) for x in side} for side in (present, names))
        assert found == expected, "Run python docs/list_supported.py."


def test_the_script_restores_a_stale_page():
    stale = PAGE.replace("`laplace`, ", "", 1)
    assert SCRIPT["listed"](stale) != SCRIPT["listed"](PAGE)
    assert SCRIPT["listed"](SCRIPT["updated"](stale)) == SCRIPT["supported"]()
