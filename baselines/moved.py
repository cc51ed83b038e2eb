"""Old import paths that released pickles record, and where those modules are now."""

MOVED = {
    "baselines.cyclic": "baselines.timetables.cyclic",
    "baselines.evaluation": "baselines.scoring.evaluation",
    "baselines.heuristics": "baselines.policies.heuristics",
    "baselines.layout": "baselines.mdp.layout",
    "baselines.optimum": "baselines.mdp.optimum",
    "baselines.ranking": "baselines.scoring.rows",
    "baselines.scoring.yardstick": "baselines.scoring.rows",
    "baselines.simulation": "baselines.scoring.simulation",
    "baselines.timetable": "baselines.policies.timetable",
    "baselines.timetable_search": "baselines.timetables.search",
    "baselines.waits": "baselines.dispatch.waits",
}
