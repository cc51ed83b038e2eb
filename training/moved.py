"""Old import paths that released pickles record, and where those modules are now."""

MOVED = {
    "training.benchmark_folder": "training.benchmarking.folder",
    "training.decision_map": "training.runs.decision_map",
    "training.learners.tally": "training.learners.step_counter",
    "training.results": "training.benchmarking.results",
    "training.runs.learners.budget": "training.learners.budget",
    "training.suites": "training.benchmarking.suites",
    "training.trainer": "training.agents.trainer",
    "training.vec_env": "training.agents.vec_env",
}
