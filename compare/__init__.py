"""Error measures, moment tables, figures and the report, for solutions from any source."""

from .api import compare_all, errors
from .formats import Table
from .grades import Gap
from .measures import Comparison
from .reports import report, report_alone, verdict

__all__ = [
    "Comparison",
    "Gap",
    "Table",
    "compare_all",
    "errors",
    "report",
    "report_alone",
    "verdict",
]
