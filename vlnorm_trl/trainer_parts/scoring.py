"""The public methods that sample and score outside a training step."""

from collections.abc import Sequence

import torch

from ..batches import Row
from ..sampling.rollouts import Rollout
from ..scores import task_scores
from .recording import Recording


class Scoring(Recording):
    def sample_and_score(self, rows: list[Row]) -> list[Rollout]:
        """Sample one response for each row and compute its rewards, without training on it.

        It uses the trainer's own sampler, tools and reward functions, and any override of them. Every rank must call
        it, with equally many rows.

        Args:
            rows (`list[dict]`):
                Rows like those of the training set. Repeat a row to get several responses to it. The rows of all ranks
                must number a multiple of `num_generations`, or of `num_generations_eval` while the model is in
                evaluation mode.

        Returns:
            `list[Rollout]`: This rank's responses with their rewards, in the order of `rows`.

        Example:

        ```python
        >>> rollouts = trainer.sample_and_score([puzzles[0]] * 8)
        >>> len(rollouts), rollouts[0].rewards in ([0.0], [1.0])
        (8, True)

        ```
        """
        recorder = self._take_next_recorder() or self._new_recorder(skip_logps=self._all_ranks_can_skip_logps())
        if self._recorder is None:
            self._batch_through_overrides(rows, recorder)
        else:  # an override is asking, and must not be entered again
            self._batch_with_recorder(super()._generate_and_score_completions, rows, recorder)
        return recorder.recorded

    def response_log_prob(self, rollout: Rollout) -> torch.Tensor:
        """Compute the log-probability of a response under the current model, at the sampling temperature.

        Args:
            rollout (`Rollout`):
                A response from `sample_and_score`.

        Returns:
            `torch.Tensor`: A scalar, the sum of log π over the tokens that the model wrote. It carries a gradient.

        Example:

        ```python
        >>> rollout = trainer.sample_and_score([puzzles[0]] * 8)[0]
        >>> log_prob = trainer.response_log_prob(rollout)
        >>> bool(log_prob < 0), log_prob.requires_grad
        (True, True)

        ```
        """
        generated = rollout.generated
        ids = torch.tensor([[*generated.prompt_ids, *generated.completion_ids]], device=self.accelerator.device)
        length = len(generated.completion_ids)
        logps = self._get_per_token_logps_and_entropies(self.model, ids, torch.ones_like(ids), length)[0]
        return logps.sum() if generated.tool_mask is None else (logps * logps.new_tensor(generated.tool_mask)).sum()

    def task_scores(self, rewards: torch.Tensor) -> torch.Tensor:
        """Say from their rewards which responses are solved. Avg@k, Pass@k and dynamic sampling go by this.

        Args:
            rewards (`torch.Tensor` of shape `(..., reward functions)`):
                Each function's reward, or NaN where it returned `None`.

        Returns:
            `torch.Tensor` of shape `(...)`: 1 where the task's reward is above `solved_threshold` and 0 elsewhere. If
            that threshold is `None`, it is the reward itself. NaN stays NaN.

        Example:

        ```python
        >>> import torch

        >>> trainer.task_scores(torch.tensor([[1.0], [0.1]]))
        tensor([1., 0.])

        ```
        """
        return task_scores(self.task_rewards.of(rewards), self.args.solved_threshold)

    def total_rewards(self, rollouts: Sequence[Rollout]) -> torch.Tensor:
        """Sum each response's rewards under `reward_weights`, as TRL does before it computes advantages.

        Args:
            rollouts (`list[Rollout]`):
                Responses from `sample_and_score`.

        Returns:
            `torch.Tensor` of shape `(len(rollouts),)`: The sums. It is NaN for a response that no function scored.

        Example:

        ```python
        >>> trainer.total_rewards(trainer.sample_and_score([puzzles[0]] * 8)).shape
        torch.Size([8])

        ```
        """
        rewards = torch.tensor([rollout.rewards for rollout in rollouts])
        return (rewards * self.reward_weights).nansum(1).masked_fill(rewards.isnan().all(1), torch.nan)
