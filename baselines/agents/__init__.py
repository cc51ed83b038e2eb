"""Turns another library's agent into a policy that sees and acts as it did in training.

A policy gets raw observations and names queues. An agent may have learned behind wrappers that
changed both, so it is scored behind the same changes, or else refused. Start at `adapter.py`.

    adapter.py      Decides what kind of thing a policy is, and puts an agent behind its wrappers
    wrappers/       Finds out what those wrappers do, if the agent still has its environment
    evidence.py     What the agent's spaces and last observations show, with or without it
    statistics.py   Whether running statistics, such as VecNormalize's, are the agent's own
    frames.py       Stacked frames, and the normalisers around them
    networks.py     A bare PyTorch network as a policy
    notes.py        Tells the user what had to be assumed

Agents are recognised by their attributes, so that scoring does not import PyTorch.
"""
