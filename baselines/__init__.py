"""All that needs no learning: the optimum, timetables, heuristics and scoring."""

from baselines.accuracy import Evaluation, TooLargeError
from baselines.dispatch.waits import Waits, replay
from baselines.mdp.belief import Belief
from baselines.mdp.optimum import OptimalPolicy, Solution, solve
from baselines.mdp.tabular import TabularMDP, tabular
from baselines.moved import MOVED
from baselines.policies.checked import Policy
from baselines.policies.heuristics import CAW, LongestQueue, SetupIndex, Whittle
from baselines.policies.timetable import Timetable
from baselines.pomdp.optimum import solve_pomdp
from baselines.scoring.evaluation import evaluate
from baselines.scoring.explanation import Explanation, explain
from baselines.scoring.simulation import Estimate, simulate
from baselines.timetables.cyclic import cyclic_cost, optimal_k
from baselines.timetables.search import BestTimetable, best_timetable
from twoq_env.older_pickles import redirect_old_paths

__all__ = [
    "CAW",
    "Belief",
    "BestTimetable",
    "Estimate",
    "Evaluation",
    "Explanation",
    "LongestQueue",
    "OptimalPolicy",
    "Policy",
    "SetupIndex",
    "Solution",
    "TabularMDP",
    "Timetable",
    "TooLargeError",
    "Waits",
    "Whittle",
    "best_timetable",
    "cyclic_cost",
    "evaluate",
    "explain",
    "optimal_k",
    "replay",
    "simulate",
    "solve",
    "solve_pomdp",
    "tabular",
]

redirect_old_paths(MOVED)
