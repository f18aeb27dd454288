"""Families of models with known answers, and the scoring of any method on them."""

from .cases import Case, draw
from .catalog import QUICK, families
from .known import Family
from .results import report
from .scoring import score
from .spellings import SPELLINGS
from .summaries import summary

__all__ = ["QUICK", "SPELLINGS", "Case", "Family", "draw", "families", "report", "score", "summary"]
