"""polopt: what to set on a shared server.

The names in `__all__` are the public API; the subpackages are private. Each name is imported on
first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from polopt.analytic.priority.transforms import DistributionalLaws
    from polopt.api.analysis import compare, conservation_law, estimate, evaluate, simulate, sweep
    from polopt.api.optimization import optimize
    from polopt.api.storage import import_capture, load, save
    from polopt.protocols.mstp import MstpBus
    from polopt.protocols.timed_token import TimedTokenRing
    from polopt.protocols.token_ring import TokenRing
    from polopt.region.region import AchievableRegion
    from polopt.report.diagrams import plot_region, plot_ring
    from polopt.report.page import report_html
    from polopt.report.plots import (
        plot_agreement,
        plot_front,
        plot_headroom,
        plot_progress,
        plot_sweep,
        plot_waits,
    )
    from polopt.system.advice import Advice, Interrupted
    from polopt.system.errors import ModelError
    from polopt.system.goal import Goal
    from polopt.system.polling import PollingSystem, Queue
    from polopt.system.priority import PriorityClass, PrioritySystem
    from polopt.system.results import Result

__version__ = "0.1.0"

_HOMES = {
    "analytic.priority.transforms": "DistributionalLaws",
    "api.analysis": "compare conservation_law estimate evaluate simulate sweep",
    "api.optimization": "optimize",
    "api.storage": "import_capture load save",
    "protocols.mstp": "MstpBus",
    "protocols.timed_token": "TimedTokenRing",
    "protocols.token_ring": "TokenRing",
    "region.region": "AchievableRegion",
    "report.diagrams": "plot_region plot_ring",
    "report.page": "report_html",
    "report.plots": "plot_agreement plot_front plot_headroom plot_progress plot_sweep plot_waits",
    "system.advice": "Advice Interrupted",
    "system.errors": "ModelError",
    "system.goal": "Goal",
    "system.polling": "PollingSystem Queue",
    "system.priority": "PriorityClass PrioritySystem",
    "system.results": "Result",
}

__all__ = [
    "AchievableRegion",
    "Advice",
    "DistributionalLaws",
    "Goal",
    "Interrupted",
    "ModelError",
    "MstpBus",
    "PollingSystem",
    "PriorityClass",
    "PrioritySystem",
    "Queue",
    "Result",
    "TimedTokenRing",
    "TokenRing",
    "compare",
    "conservation_law",
    "estimate",
    "evaluate",
    "import_capture",
    "load",
    "optimize",
    "plot_agreement",
    "plot_front",
    "plot_headroom",
    "plot_progress",
    "plot_region",
    "plot_ring",
    "plot_sweep",
    "plot_waits",
    "report_html",
    "save",
    "simulate",
    "sweep",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names.split():
                return getattr(import_module(f"polopt.{module}"), name)
        raise AttributeError(f"module 'polopt' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
