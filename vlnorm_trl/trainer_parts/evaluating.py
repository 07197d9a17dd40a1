"""Evaluation: Avg@k and Pass@k on named sets, with one call of vLLM for all of them."""

from collections import deque
from collections.abc import Mapping
from functools import cache, partial
from itertools import zip_longest
from typing import Any

import torch
from accelerate.utils import gather_object

from ..batches import Row, has_images
from ..sampling import evaluation
from ..sampling.recorder import RolloutRecorder
from ..sampling.responses import Response, SampledAhead
from ..trl_internals.metrics import taken_metrics
from .filtering import Filtering


class Evaluating(Filtering):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self.eval_samples: dict[str, list[Row]] = {}  # the latest evaluation's responses, by set
        self._eval_recorders: deque[RolloutRecorder] = deque()  # one for each batch that the evaluation has left
        super().__init__(*args, **kwargs)

    def evaluate(
        self, eval_dataset: Any = None, ignore_keys: list[str] | None = None, metric_key_prefix: str = "eval"
    ) -> dict[str, float]:
        """Sample `num_generations_eval` responses to each question, score them and log the result.

        Avg@k is the share of responses that are solved. Pass@k is the chance that at least one of k is. Each question
        counts once, whatever the batch size and the number of ranks. The responses stay in `trainer.eval_samples`.

        Args:
            eval_dataset (`datasets.Dataset`, `dict[str, datasets.Dataset]` or `str`, *optional*):
                One set, several named sets, or the name of one of the trainer's sets. The default is the trainer's
                `eval_dataset`.
            ignore_keys (`list[str]`, *optional*):
                Not used. It is there so that calls written for `Trainer.evaluate` work.
            metric_key_prefix (`str`, *optional*, defaults to `"eval"`):
                What the name of each metric starts with.

        Returns:
            `dict[str, float]`: `eval_avg@k`, `eval_pass@k` and TRL's metrics. A set named `math` also has its own, such
            as `eval_math_avg@k`.

        Example:

        ```python
        >>> metrics = trainer.evaluate({"puzzles": puzzles})
        >>> 0 <= metrics["eval_puzzles_avg@8"] <= 1
        True

        ```
        """
        data = self.eval_dataset if eval_dataset is None else eval_dataset
        data = self.eval_dataset[data] if isinstance(data, str) else data
        batch_size = self.args.per_device_eval_batch_size
        sets = evaluation.split_sets(data, self.num_generations_eval, batch_size, self._ranks)
        self._eval_recorders = deque(self._recorders_for([batch for one in sets.values() for batch in one.batches]))
        try:
            with self._engine_awake():
                metrics, self.eval_samples = evaluation.evaluate_sets(
                    sets, isinstance(data, Mapping), metric_key_prefix, self._score_set
                )
        finally:
            self._eval_recorders.clear()
        self.log(metrics)
        self.control: Any = self.callback_handler.on_evaluate(self.args, self.state, self.control, metrics)
        return metrics

    def _recorders_for(self, batches: list[list[Row]]) -> list[RolloutRecorder]:
        options = {
            "skip_logps": not self.args.eval_loss and self._all_ranks_can_skip_logps(),
            "with_sampler_logps": self._any_rank_reads_sampler_logps(),
        }
        shares = self._sample_in_one_call(batches, options["with_sampler_logps"])
        return [self._new_recorder(sampled_ahead=share, **options) for _, share in zip_longest(batches, shares)]

    def _sample_in_one_call(self, batches: list[list[Row]], with_logps: bool) -> list[SampledAhead]:
        """For each batch, its share of one call of vLLM. Empty where the prompts cannot be known beforehand.

        The call is made when the first batch asks for its share, since only then has the Trainer prepared the model.
        """
        if not self._vllm or self.tools or self.rollout_func or self.environment_factories:
            return []
        if any(gather_object([any(has_images(row) for batch in batches for row in batch)])):
            return []
        prompts = [self._prompt_ids(batch) for batch in batches]
        turn = self._text_turn(self.num_generations_eval)
        sample_all = cache(partial(self._vllm.sample_in_one_call, turn, prompts, with_logps))

        def share(number: int) -> list[Response]:
            return sample_all()[number]

        settings = self._vllm.settings()
        return [
            SampledAhead(of_batch, partial(share, number), settings, is_required=False)
            for number, of_batch in enumerate(prompts)
        ]

    def _score_set(self, batches: list[list[Row]]) -> evaluation.Scored:
        recorders = list(self._eval_recorders)[: len(batches)]
        with taken_metrics(self._metrics["eval"]) as metrics:
            output = self.evaluation_loop(batches, "Evaluation", prediction_loss_only=True)
        metrics |= {name: values[-1] for name, values in self._metrics["eval"].items()}
        metrics |= {key.removeprefix("eval_"): value for key, value in output.metrics.items()}
        self._metrics["eval"].clear()
        rollouts = [rollout for recorder in recorders for rollout in recorder.recorded]
        scores = self.task_scores(torch.tensor([rollout.rewards for rollout in rollouts]))
        return evaluation.Scored(rollouts, scores.tolist(), self.total_rewards(rollouts).tolist(), metrics)

    def prediction_step(
        self,
        model: torch.nn.Module,
        inputs: list[Row],
        prediction_loss_only: bool,
        ignore_keys: list[str] | None = None,
    ) -> tuple[torch.Tensor | None, None, None]:
        """Sample and score one batch of an evaluation. The Trainer calls this; override it to see each batch.

        Args:
            model (`torch.nn.Module`):
                The model being evaluated.
            inputs (`list[dict]`):
                This rank's rows, each repeated `num_generations_eval` times.
            prediction_loss_only (`bool`):
                Not used, as in `GRPOTrainer`.
            ignore_keys (`list[str]`, *optional*):
                Not used, as in `GRPOTrainer`.

        Returns:
            `tuple`: The batch's loss, then two times `None`. The loss is `None` too if `eval_loss` is off.

        Example:

        ```python
        class CountingTrainer(VLNormGRPOTrainer):
            def prediction_step(self, model, inputs, prediction_loss_only, ignore_keys=None):
                print(f"Evaluating {len(inputs)} rows")
                return super().prediction_step(model, inputs, prediction_loss_only, ignore_keys)
        ```
        """
        if not self._eval_recorders:  # not called by our `evaluate`
            return super().prediction_step(model, inputs, prediction_loss_only, ignore_keys)
        recorder = self._eval_recorders.popleft()
        with self._next_batch_with(recorder):
            if self.args.eval_loss:
                return super().prediction_step(model, inputs, prediction_loss_only, ignore_keys)
            recorder.recorded = self.sample_and_score(inputs)  # an override may have changed them
        return None, None, None
