"""All that needs no learning: the optimum, timetables, heuristics and scoring."""

from baselines.accuracy import Evaluation, TooLargeError
from baselines.dispatch.waits import replay
from baselines.mdp.optimum import Solution, solve
from baselines.policies.asking import Policy
from baselines.policies.heuristics import CAW, LongestQueue
from baselines.policies.timetable import Timetable
from baselines.scoring.evaluation import evaluate
from baselines.scoring.simulation import Estimate, simulate
from baselines.timetables.cyclic import cyclic_cost, optimal_k
from baselines.timetables.search import best_timetable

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
