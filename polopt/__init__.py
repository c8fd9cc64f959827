"""polopt: what to set on a shared server.

The names in `__all__` are the public API; the subpackages are private. Each name is imported on
first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from polopt.advice.advice import Advice, Interrupted
    from polopt.analytic.priority.conditional import ConditionalWaits
    from polopt.analytic.priority.transforms import DistributionalLaws
    from polopt.api.designs import compare_designs
    from polopt.api.estimate import estimate
    from polopt.api.evaluate import compare, evaluate
    from polopt.api.imports import import_file
    from polopt.api.laws import busy_period_law, conservation_law
    from polopt.api.optimize import optimize
    from polopt.api.report import report_html
    from polopt.api.simulate import simulate
    from polopt.api.storage import load, save
    from polopt.api.sweep import sweep
    from polopt.arrays.results import Result
    from polopt.buses.mstp.importer import import_capture
    from polopt.protocols.can.bus import CanBus
    from polopt.protocols.mstp.bus import MstpBus
    from polopt.protocols.timed_token import TimedTokenRing
    from polopt.protocols.token_ring import TokenRing
    from polopt.region.region import AchievableRegion
    from polopt.report.diagrams import plot_region, plot_ring
    from polopt.report.log_plots import plot_causes, plot_fit
    from polopt.report.plots import plot_headroom, plot_waits
    from polopt.report.search_plots import plot_agreement, plot_front, plot_progress
    from polopt.report.sweep_plots import plot_sweep
    from polopt.report.timelines import plot_histogram
    from polopt.runtime.errors import ModelError
    from polopt.system.goal import Goal
    from polopt.system.polling import PollingSystem
    from polopt.system.polling_queue import Queue
    from polopt.system.priority import PrioritySystem
    from polopt.system.priority_class import PriorityClass

__version__ = "0.3.0"

# The module that defines each public name. The imports above say the same to type checkers.
_HOMES = {
    "advice.advice": "Advice Interrupted",
    "analytic.priority.conditional": "ConditionalWaits",
    "analytic.priority.transforms": "DistributionalLaws",
    "api.designs": "compare_designs",
    "api.estimate": "estimate",
    "api.evaluate": "compare evaluate",
    "api.imports": "import_file",
    "api.laws": "busy_period_law conservation_law",
    "api.optimize": "optimize",
    "api.report": "report_html",
    "api.simulate": "simulate",
    "api.storage": "load save",
    "api.sweep": "sweep",
    "arrays.results": "Result",
    "buses.mstp.importer": "import_capture",
    "protocols.can.bus": "CanBus",
    "protocols.mstp.bus": "MstpBus",
    "protocols.timed_token": "TimedTokenRing",
    "protocols.token_ring": "TokenRing",
    "region.region": "AchievableRegion",
    "report.diagrams": "plot_region plot_ring",
    "report.log_plots": "plot_causes plot_fit",
    "report.plots": "plot_headroom plot_waits",
    "report.search_plots": "plot_agreement plot_front plot_progress",
    "report.sweep_plots": "plot_sweep",
    "runtime.errors": "ModelError",
    "report.timelines": "plot_histogram",
    "system.goal": "Goal",
    "system.polling": "PollingSystem",
    "system.polling_queue": "Queue",
    "system.priority": "PrioritySystem",
    "system.priority_class": "PriorityClass",
}

__all__ = [
    "AchievableRegion",
    "Advice",
    "CanBus",
    "ConditionalWaits",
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
    "busy_period_law",
    "compare",
    "compare_designs",
    "conservation_law",
    "estimate",
    "evaluate",
    "import_capture",
    "import_file",
    "load",
    "optimize",
    "plot_agreement",
    "plot_causes",
    "plot_fit",
    "plot_front",
    "plot_headroom",
    "plot_histogram",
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

# A type checker must not see this, or it would accept any name as one of polopt's.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """Import a public name when it is used."""
        for module, names in _HOMES.items():
            if name in names.split():
                return getattr(import_module(f"polopt.{module}"), name)
        raise AttributeError(f"module 'polopt' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
