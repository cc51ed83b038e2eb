"""The optimum with hidden phases, between a lower and an upper bound.

A policy knows every period's arrivals. Its *belief* b gives each phase's chance by Bayes' rule, and
the optimum solves the Bellman equation of `baselines.mdp` with b in place of the phase. No action
changes what is learned.

Beliefs are continuous, so both bounds keep only the *nodes* of a grid (`grid.py`). Any belief is a
weighted mean of the corners of its cell, and to *split* it is to move to a corner with those
weights. Bayes' rule takes in one queue's arrivals at a time, with a split after each. So the
expectation still factors by queue (`arrivals.py`).

The lower bound
---------------
Give the server side information: an informer, who knows the phase z, picks corner g of the belief b
with the chance weight(g) · g(z) / b(z). The informed server then has exactly g as its belief, so
its problem is a finite MDP on (node, queues). It could ignore the informer, so its optimum is at
most ours (Lovejoy, 1991). As in `baselines.mdp`, turning customers away at a limit only lowers
that further.

The upper bound
---------------
A *controller* keeps a node as its memory, splits by the weights alone, and takes the informed
optimum's action there. It needs no informer, so its cost is at least our optimum. That cost solves
a linear system over (node, true phase, queues). Whoever passes a limit is charged the ceiling.

The policy
----------
The controller's cost to go from node g and post-decision state u is a vector α(g, u) by phase. The
policy keeps the exact belief, and takes the action with the least b · α(g, u) over all nodes. At
each step that is no worse than what the controller would go on to do, so the upper bound holds for
it too.

The bounds usually close as the square of the nodes' spacing. They are slower where beliefs often
fall exactly on a tie between actions, as in a symmetric model. `optimum.py` refines the grid, and
raises the limits, until they are close enough.

    grid       the nodes, and how a belief is split
    arrivals   Bayes' rule on the nodes, as sparse matrices
    process    one step from post-decision state to post-decision state
    bounds     both bounds, on one grid
    optimum    `solve_pomdp` and its policy
    sizes      which grids are out of reach
    informed   the informed server's Q-values along simulated episodes
"""
