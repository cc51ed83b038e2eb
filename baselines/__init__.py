"""All that needs no learning: the optimum, timetables, heuristics and scoring."""

from baselines.accuracy import Evaluation, TooLargeError
from baselines.cyclic import cyclic_cost, optimal_k
from baselines.evaluation import evaluate
from baselines.heuristics import CAW, LongestQueue
from baselines.optimum import Solution, solve
from baselines.policies import Policy
from baselines.simulation import Estimate, simulate
from baselines.timetable import Timetable
from baselines.timetable_search import best_timetable
from baselines.waits import replay

__all__ = [
    "CAW",
    "Estimate",
    "Evaluation",
    "LongestQueue",
    "Policy",
    "Solution",
    "Timetable",
    "TooLargeError",
    "best_timetable",
    "cyclic_cost",
    "evaluate",
    "optimal_k",
    "replay",
    "simulate",
    "solve",
]
