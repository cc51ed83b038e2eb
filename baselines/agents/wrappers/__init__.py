"""Finds out what the wrappers between an agent and the queues do, and applies them.

    agent -> VecNormalize -> DummyVecEnv -> Monitor -> OwnWrapper -> QueueEnv

Each of these is a *layer*, and the innermost is the base environment. Monitors, time limits and the
like are known to be harmless. Any other layer may do anything, so it is never run in the user's
process: `environment.py` sends a copy to a child process, to be checked. If the layers pass, the
child keeps the copy, and applies it to observations whenever the agent is asked to act.

    In the user's process                  In the child
    environment.py  Start here             check.py      Judges a record, and applies the wrappers
    layers.py       Lists the layers       recording.py  Runs the copy, and makes that record
    copying.py      Pickles them           sandbox.py    Keeps it from changing the user's files
    child.py        Starts and calls the child
"""
