"""The Markov chain that one policy makes of the post-decision states."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from baselines.mdp.truncated import TruncatedMDP
from baselines.policies.decisions import Decisions
from twoq_env.types import Floats


class Chain:
    """One policy's discounted matrix P, which is the arrivals' matrix times `decision_matrix`.

    P itself is never formed: `expect` multiplies by it, and `advance` by its transpose.

    Attributes:
        decisions: The policy: for each decision state, an action or a row of probabilities.
        decision_matrix: (arrived state, next post-decision state), the chances that the refill
            and the decision give. It is dense on a small grid, and otherwise sparse.
        costs: (states,), c(u) plus the discounted mean cost of the next action.
    """

    def __init__(self, mdp: TruncatedMDP, decisions: Decisions) -> None:
        self.mdp = mdp
        self.decisions = decisions
        self.decision_matrix = self._decision_matrix()
        self.costs = mdp.costs
        if mdp.action_costs is not None:
            action_costs = mdp.mean_over_refills(self.chosen(mdp.action_costs))
            self.costs = mdp.costs + mdp.expect(action_costs)

    def expect(self, values: Floats) -> Floats:
        """P W: by state, the discounted mean of the values one step later."""
        return self.mdp.expect(self.decision_matrix @ values)

    def advance(self, measure: Floats) -> Floats:
        """Pᵀ μ: a measure on the states, one step later and discounted."""
        return np.asarray(self._transposed_decision_matrix @ self.mdp.advance(measure))

    def chosen(self, by_action: NDArray[Any]) -> NDArray[Any]:
        """By decision state, the policy's entry of an (actions, decision states) array.

        For a random policy it is the mean over the actions.
        """
        if self.decisions.ndim == 2:
            return np.asarray(np.einsum("sa,as->s", self.decisions, by_action))
        # by_action[decisions[s], s] for each s, by one flat index, which is quicker.
        count = len(self.decisions)
        return by_action.take(self.decisions.astype(np.intp) * count + np.arange(count))

    def service_chances(self, queue: int) -> Floats:
        """By arrived state, the chance that the next action takes customers from this queue.

        A set-up counts too if its table lacks the queue, as the length is then recorded as 0.
        """
        layout = self.mdp.layout
        if len(layout.tables) == 1:  # all services share it, so the next state does not tell
            is_random = self.decisions.ndim == 2
            chances = self.decisions[:, queue] if is_random else self.decisions == queue
            return self.mdp.mean_over_refills(chances)
        follows_service = np.zeros(layout.size)
        for table in layout.tables:
            follows_service[table.states] = table is layout.services[queue] or table.lacks == queue
        return np.asarray(self.decision_matrix @ follows_service)

    def _decision_matrix(self) -> Any:
        # The runs of decision states are already the rows of a matrix in CSR form.
        mdp = self.mdp
        if self.decisions.ndim == 1:
            chances = mdp.refill_chances
            columns = self.chosen(mdp.successors)
            row_starts = mdp.run_starts
        else:  # an entry for each action of each decision state
            chances = (self.decisions * mdp.refill_chances[:, None]).ravel()
            columns = mdp.successors.T.ravel()
            row_starts = mdp.run_starts * mdp.model.n_queues
        size = mdp.layout.size
        if not mdp.is_small:
            return sparse.csr_array((chances, columns, row_starts), shape=(size, size))
        # The same matrix made dense, without the cost of making the sparse one.
        row_offsets = np.arange(0, size**2, size).repeat(np.diff(row_starts))
        flat = np.bincount(row_offsets + columns, weights=chances, minlength=size**2)
        return flat.reshape(size, size)

    @cached_property
    def _transposed_decision_matrix(self) -> Any:
        return self.decision_matrix.T
