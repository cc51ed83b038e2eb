"""Whether an agent has the running statistics that it was trained under.

VecNormalize and NormalizeObservation scale observations by a running mean and variance, which are
saved apart from the agent. The checks refuse statistics that cannot be the agent's. Some return
the doubts that remain, as phrases that complete "assumed of this agent that".
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from baselines.agents import evidence
from baselines.agents.evidence import Array
from baselines.agents.notes import BY_HAND
from twoq_env.errors import InputError
from twoq_env.view import View

_REMEDY = f"load it with VecNormalize.load(...) as its environment, or {BY_HAND}"
_ROUNDING = 1e-6  # relative: single precision, with room for a few operations

# Raw inputs are about as large as the arrival rates and as the last observations. To allow for
# noise, inputs count as normalised only if they are below these shares of both.
_SHARE_OF_RATES = 1 / 2
_SHARE_OF_LAST_SEEN = 2 / 3
_LARGEST_NORMALISED = 2.5  # the typical size of a normalised input is about 1


@dataclass(frozen=True)
class Coverage:
    """How much of training one wrapper's running statistics cover.

    Attributes:
        wrapper: The name of the wrapper's class.
        count: How many observations they cover, if they say.
        are_frozen: Whether they were gathered and then fixed, as opposed to unused or updating.
    """

    wrapper: str
    count: float | None
    are_frozen: bool


def coverages_in(layers: list[Any]) -> list[Coverage]:
    """Return the coverage of each layer that has running statistics."""
    return [_coverage_of(layer) for layer in layers if _has_statistics(layer)]


def check_coverage(agent: Any, coverage: Coverage) -> list[str]:
    """Refuse statistics that cover under half of the agent's steps, unless they were frozen."""
    if coverage.count is None or coverage.count >= agent.num_timesteps / 2:
        return []
    if not coverage.are_frozen:
        remedy = "give it the statistics that it was trained under"
        if coverage.wrapper == "VecNormalize":
            remedy = "load that one with VecNormalize.load"
        raise InputError(
            f"this {coverage.wrapper} has seen fewer steps than the agent, so it is not the one "
            f"that the agent was trained under; {remedy}"
        )
    return [
        f"the statistics of its {coverage.wrapper}, which cover few steps, were frozen for its "
        "training"
    ]


def check_normaliser(agent: Any, normaliser: Any) -> list[str]:
    """Refuse a VecNormalize that cannot be the agent's, and doubt one from another moment."""
    steps = agent.num_timesteps
    does_scale = normaliser.norm_obs and _has_statistics(normaliser)
    if not steps or not does_scale or saved_together(agent, normaliser):
        return []
    unnormalised = evidence.last_unnormalised(agent)
    if unnormalised is None:
        name = type(normaliser).__name__
        raise InputError(f"this agent was not trained under {name}; load it without")
    doubts = check_coverage(agent, _coverage_of(normaliser))
    if doubts:
        return doubts

    count = round(normaliser.obs_rms.count)
    own_count = steps + len(unnormalised)  # each environment's first reset counts too
    # With these at hand, `saved_together` would have recognised the agent's own statistics.
    failed_to_match = evidence.last_seen(agent) is not None and evidence.begin_with_counts(
        unnormalised
    )
    if count == own_count and not failed_to_match:
        return []
    return [
        f"its VecNormalize statistics suit it, though they were not saved with it: they cover "
        f"{count:,} observations, and it has taken {steps:,} steps"
    ]


def saved_together(agent: Any, normaliser: Any) -> bool:
    """Return whether the statistics are those that made the agent's last observations."""
    seen = evidence.last_seen(agent)
    latest = vars(normaliser).get("old_obs")  # the last raw observations that it was given
    if seen is None or not isinstance(latest, np.ndarray) or not normaliser.norm_obs:
        return False
    seen = evidence.newest_frame(seen, latest.shape[1:])
    if np.array_equal(normaliser.normalize_obs(latest), seen):
        return True

    # A callback, such as CheckpointCallback, runs after the environment's step and before the
    # agent takes in the result. So the statistics are one update ahead, unless they are frozen.
    mean, variance = normaliser.obs_rms.mean, normaliser.obs_rms.var
    if normaliser.training and normaliser.obs_rms.count > len(latest) + 1:
        mean, variance = _before_update(normaliser.obs_rms, latest)
    # Only the right statistics turn what the agent saw back into whole numbers.
    offsets = seen * np.sqrt(np.maximum(variance, 0) + normaliser.epsilon)
    raw = mean + offsets
    is_whole = np.abs(raw - raw.round()) <= _ROUNDING * (1 + np.abs(mean) + np.abs(offsets))
    is_counted = (latest == latest.round()).all(axis=0)  # a column of rates need not be
    unclipped = (np.abs(seen) < normaliser.clip_obs) & is_counted
    was_scaled = not evidence.begin_with_counts(seen)
    return bool(was_scaled and unclipped.any() and is_whole[unclipped].all())


def shows_scaling(agent: Any) -> bool | None:
    """Return whether VecNormalize scaled the agent's observations, or None if nothing tells.

    Loading an agent with an environment drops what it last saw, also from any later zip.
    """
    seen = evidence.last_seen(agent)
    unnormalised = evidence.last_unnormalised(agent)
    if unnormalised is None:
        return False
    if seen is None:
        return None
    return evidence.begin_with_counts(unnormalised) and not evidence.begin_with_counts(seen)


def needs_statistics(agent: Any) -> bool:
    """Return whether the agent shows signs of VecNormalize."""
    is_scaled = shows_scaling(agent)
    if is_scaled is None:  # then only an on-policy agent tells; see `last_unnormalised`
        return not hasattr(agent, "replay_buffer")
    return is_scaled


def check_unnormalised(agent: Any, trained_on: View | None) -> None:
    """Refuse an agent that was trained under VecNormalize, and would be scored without.

    Args:
        agent: The agent.
        trained_on: The view of the environment that it holds, if it holds one of this project's.
    """
    if needs_statistics(agent):
        raise InputError(
            f"this agent was trained under VecNormalize and cannot be scored without it; {_REMEDY}"
        )
    if trained_on is not None and _optimiser_shows_scaling(agent, trained_on):
        raise InputError(
            "this agent's optimiser shows inputs far smaller than the queue lengths, as under "
            f"VecNormalize; {_REMEDY}"
        )


def _has_statistics(layer: Any) -> bool:
    return hasattr(vars(layer).get("obs_rms"), "var")


def _coverage_of(layer: Any) -> Coverage:
    moments = layer.obs_rms
    are_unused = not np.any(moments.mean) and np.all(moments.var == 1)
    if hasattr(type(layer), "update_running_mean"):
        are_updating = layer.update_running_mean
    else:
        are_updating = vars(layer).get("training", False)
    count = getattr(moments, "count", None)
    return Coverage(type(layer).__name__, count, are_frozen=not (are_unused or are_updating))


def _before_update(moments: Any, batch: Array) -> tuple[Array, Array]:
    """Return the running mean and variance as they were before they took in this batch.

    This inverts the rule for pooling two samples, in `RunningMeanStd.update_from_moments`.
    """
    total = moments.count
    earlier = total - len(batch)
    batch_mean = batch.mean(axis=0).astype(np.float64)
    mean = (moments.mean * total - batch_mean * len(batch)) / earlier
    between = (batch_mean - mean) ** 2 * earlier * len(batch) / total
    variance = (moments.var * total - batch.var(axis=0) * len(batch) - between) / earlier
    return mean, variance


def _optimiser_shows_scaling(agent: Any, trained_on: View) -> bool:
    """Look for the one trace of VecNormalize that is left in a loaded off-policy agent."""
    unnormalised = evidence.last_unnormalised(agent)
    if unnormalised is None or not evidence.has_changed_environment(agent):
        return False
    if trained_on.blind or evidence.is_from_train(agent):  # their inputs are small anyway
        return False
    sizes = _input_sizes(agent.policy)
    if sizes is None:
        return False
    n = trained_on.model.n_queues
    least_if_raw = np.minimum(
        _SHARE_OF_RATES * trained_on.model.dynamics.rates.min(axis=0),
        _SHARE_OF_LAST_SEEN * unnormalised[:, :n].mean(axis=0),
    )
    return bool((sizes[:n] < np.minimum(least_if_raw, _LARGEST_NORMALISED)).any())


def _input_sizes(policy: Any) -> Array | None:
    """Return the root mean square of each input in training, or None if that is not known.

    In the first layer, a weight's gradient is its bias's gradient times the input. Adam keeps
    the mean square of both gradients, so their ratio is that of the input.
    """
    extractor = getattr(policy, "features_extractor_class", None)
    has_torch_optimiser = hasattr(getattr(policy, "optimizer", None), "param_groups")  # SBX has not
    if not has_torch_optimiser or getattr(extractor, "__name__", None) != "FlattenExtractor":
        return None
    first_layer = policy.optimizer.param_groups[0]["params"][:2]
    squares = [policy.optimizer.state.get(each, {}).get("exp_avg_sq") for each in first_layer]
    if [getattr(each, "ndim", None) for each in squares] != [2, 1]:
        return None
    of_weights, of_biases = squares  # of shapes (units, inputs) and (units,)
    if not of_biases.any():
        return None
    return np.asarray((of_weights.sum(dim=0) / of_biases.sum()).sqrt().cpu())
