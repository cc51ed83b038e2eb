"""The Markov decision process of a model, solved on a finite grid with a bound on the error.

How `solve` proceeds
--------------------
1. Choose a limit for each queue's length. That gives a finite *grid* (`limits.py`).
2. Find the grid's optimal policy by policy iteration (`policy_iteration.py`).
3. Bound the distance from its cost on the grid to its cost with unlimited queues (`bound.py`).
4. If the limits cause too much of that bound, raise them and go back to 2 (`on_growing_grids`).

`evaluate` and `explain` use the same loop, with a given policy in place of step 2.

Notation
--------
::

    γ       the discount a period
    h       the holding costs, so that h · x is what lengths x cost in a period
    s       a decision state: the lengths, the server's position and the phase, when it is free
    a       an action: the queue to serve
    u       a post-decision state: the system just after the action, before any more arrivals
    u(s, a) the post-decision state to which action a leads from s
    τ(u)    the periods from u to the next decision state: a service time, or a set-up time
    c(u)    the expected discounted cost of those periods
    k(s, a) the cost of the action itself, which is usually 0 (see `Layout.after_action`)

The end of a set-up counts as a decision state with one choice: the service that it was for.

The Bellman equation
--------------------
The unknowns are the costs to go W of the post-decision states::

    W(u)    = c(u) + γ^τ(u) · E[ min_a Q(s, a) | u ]        s is u plus τ(u) periods of arrivals
    Q(s, a) = k(s, a) + W(u(s, a))

There are far fewer of them than decision states, since a service without a capacity leaves its
queue empty. One extra post-decision state, the *root*, costs nothing and leads at once to the
model's start. So W(root) is the optimum.

A fixed policy takes the place of the min. The equation is then linear, W = c + P W, where P is
the discounted matrix of moves between post-decision states. The policy's discounted visits μ solve
the transposed system μ = first + Pᵀ μ, where `first` is where it begins, and its cost is μ · c.
μ is also known as the occupancy measure. Here c includes the mean k of the policy's next action.

Why the error bound holds
-------------------------
Real queues have no upper end. The *grid* keeps lengths up to a *limit* for each queue: arrivals
beyond a limit are turned away, and the far Poisson tails are dropped. Take any μ on the grid, and
let P and W be those of the real, unlimited system. With r = first + Pᵀ μ − μ::

    true cost = first · W = μ · (W − P W) + r · W = μ · c + r · W

No policy costs more than never serving again, so 0 ≤ W ≤ ceiling, which has a closed form. Thus::

    |true cost − μ · c|  ≤  |r| · ceiling

The residual r has three parts: what the iteration left, the dropped tails, and the arrivals that
passed a limit. `bound.py` adds them up. If a limit's part is too large, that limit grows.

That bounds the optimum from above, since no policy costs less than the optimum. The bound from
below has two steps:

1. The grid's optimum is at most the real one. Turning customers away can only help, and a dropped
   tail counts as costing nothing ever after.
2. The grid's optimum is at least W(root) − ε / (1 − γ), for the computed W. Its Bellman
   residual ε is the largest difference between the two sides of the Bellman equation.

Terms
-----
::

    table       the post-decision states that follow one service or begin one set-up, as an array
    window      a Poisson law without its far tails (`accuracy.Window`)
    overflow    arrivals that would take a queue past its limit
    refill      what a queue receives during the service that emptied it
    backlog     the customers who pile up because a service has a capacity
    reach       the longest length, short of the limit, at which a solved W is trusted
    step        one product with P or Pᵀ
    work        running time, counted as array entries visited, and limited by `accuracy.Effort`
    entries     memory, counted as array entries held, and limited likewise
    the floor   the optimum of a model with hidden phases, if they were shown

The model's rules come from `twoq_env.dynamics.Dynamics`::

    setups, services   by queue, the periods that a set-up and a service take
    capacity           the most that one service takes, which may be infinite
    empties            there is no capacity, so a service empties its queue
    left(x)            what a service leaves of a queue of length x
    timed              the server's position and busy periods are part of the state
    immediate          every action is carried out within its period
    deterministic_phases
                       the phases follow fixed cycles, or there is only one
    advance_server     runs the server for one period

The files, each of which uses only those before it
--------------------------------------------------
::

    layout             numbers the post-decision states, and gives u(s, a) and k(s, a)
    arrivals           c(u), and the expectation over the arrivals
    truncated          the process on one grid: both of those, and the decision states
    chain              one policy's P
    preconditioners    speed up the next file, and never change its results
    linear_systems     policy evaluation: a policy's W and μ
    bound              a policy's cost on one grid, with its error bound
    values             Q-values at any state, read from a solved W
    busy_periods       visits and values within set-ups and services, for `explain`
    backlog            foresees how long the queues get when services have a capacity
    limits             the first grid, its growth, and the refusal of what is too large
    policy_iteration   the optimal W
    optimum, belief    `solve` and its policy; the baseline for hidden phases
    tabular            stands apart: plain matrices, for other people's solvers
"""
