"""The truncated Markov decision process: states, transitions, linear systems and the optimum."""
