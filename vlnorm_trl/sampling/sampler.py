"""The trainer's sampler: vLLM's engine, or transformers with our decoding loop."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from typing import Any

import torch
from accelerate import Accelerator
from accelerate.utils import gather_object

from ..batches import Row, has_images
from ..config import VLNormGRPOConfig
from ..prefixes.sharing import PrefixSharing
from ..ranks import Ranks
from ..trl_internals import swaps
from .decoding import generation
from .recording import RolloutRecorder
from .responses import Ids, Response, SampledAhead, Turn, from_columns
from .stop_rules import StopRules
from .vllm import engine_memory, engine_options, speculation
from .vllm.engine import Engine
from .vllm.partial_rollouts import PartialRollouts
from .vllm.vllm_sampler import VLLMSampler


class Sampler:
    """All ranks must call its sampling methods together.

    Args:
        engine: vLLM, if it is used.
        stop_rules: Returns the rules in force.
        text_turn: TRL's own turn of sampling, for prompts without images. It also takes `num_generations`.
        tokenize: From rows to the tokens of their prompts.
    """

    def __init__(
        self,
        args: VLNormGRPOConfig,
        ranks: Ranks,
        engine: Engine | None,
        sharing: PrefixSharing,
        stop_rules: Callable[[], StopRules],
        text_turn: Callable[..., Any],
        tokenize: Callable[[list[Row]], list[Ids]],
    ) -> None:
        self._args = args
        self._ranks = ranks
        self._engine = engine
        self._sharing = sharing
        self._vllm = VLLMSampler(engine, args, ranks) if engine else None
        self._stop_rules = stop_rules
        self._text_turn = text_turn
        self._tokenize = tokenize

    # One turn, when TRL asks for it

    def with_vllm(self, turn: Turn, prompts: list[Ids], recorder: RolloutRecorder | None) -> list[Response]:
        if self._vllm is None:
            return from_columns(turn(prompts))
        if recorder is None or recorder.recorded:  # a user's code is asking, and may read anything
            return self._vllm.sample(turn, prompts, with_logps=True)
        sampled_ahead = recorder.take_sampled_ahead_on_all_ranks(prompts, self._vllm.settings())
        return sampled_ahead or self._vllm.sample(turn, prompts, recorder.with_sampler_logps)

    def with_transformers(
        self,
        turn: Turn,
        prompts: list[Ids],
        model: torch.nn.Module,
        stays_sharded: bool,
        may_split: bool,
        calls_generate: bool,
    ) -> list[Response]:
        """With `may_split`, many prompts take several calls of `generate`. `calls_generate` says that `turn` must."""
        rules = self._stop_rules()
        generate = generation.fast_generate(self._args, rules, self._sharing, stays_sharded, self._ranks.warn_once)
        size = (may_split and generation.rows_at_once(self._args, model.training)) or len(prompts)
        responses = []
        for start in range(0, len(prompts), size):
            with swaps.generating_with(model, generate, calls_generate):
                responses += from_columns(turn(prompts[start : start + size]))
        if rules.go_beyond_trl:
            return [response._replace(ids=rules.cut(response.ids)) for response in responses]
        return responses

    # Before TRL asks

    def partial_rollouts(self, step: int, batches_left: int) -> PartialRollouts | None:
        """What the rounds of one batch need to sample in segments, if they do."""
        if not (self._args.segment_tokens and self._vllm):
            return None
        return PartialRollouts(
            self._args,
            self._ranks,
            self._vllm,
            turn=partial(self._text_turn, num_generations=1),
            tokenize=lambda row: self._tokenize([row])[0],
            stop_rules=self._stop_rules(),
            step=step,
            batches_left=batches_left,
        )

    def in_one_call(self, batches: list[list[Row]], group_size: int, with_logps: bool) -> list[SampledAhead]:
        """For each batch, its share of one call of vLLM. It is empty without vLLM, and for rows with images.

        The call is made when the first batch asks for its share, since only then has the Trainer prepared the model.
        """
        if not self._vllm or any(gather_object([any(has_images(row) for batch in batches for row in batch)])):
            return []
        prompts = [self._tokenize(batch) for batch in batches]
        turn = partial(self._text_turn, num_generations=group_size)
        sample_all = cache(partial(self._vllm.sample_in_one_call, turn, prompts, with_logps))

        def share(number: int) -> list[Response]:
            return sample_all()[number]

        settings = self._vllm.settings()
        return [
            SampledAhead(of_batch, partial(share, number), settings, is_required=False)
            for number, of_batch in enumerate(prompts)
        ]

    # The engine's life. Without vLLM, these do nothing

    def awake(self) -> AbstractContextManager[None]:
        return self._engine.awake() if self._engine else nullcontext()

    def speculates_on_any_rank(self) -> bool:
        if not self._engine:
            return False
        if self._engine.is_colocated:
            return bool(speculation.speculative_config(self._args.vllm_engine_kwargs))
        client = getattr(self._engine.generation, "vllm_client", None)  # only the main rank has one
        return any(gather_object([bool(client and client.get_server_info().get("speculative_config"))]))

    def restart_seeds(self) -> None:
        if self._engine:
            self._engine.restart_seeds()

    def shut_down(self) -> None:
        engine = self._engine
        self._engine = self._vllm = None
        if engine:
            engine.shut_down()


def options_to_start_engine(
    trl_options: dict[str, Any],
    args: VLNormGRPOConfig,
    accelerator: Accelerator,
    model: torch.nn.Module,
    has_reference: bool,
    evaluation_questions: int,
) -> dict[str, Any]:
    """TRL's options for vLLM with ours added, and with a share of the memory that fits beside the trainer."""
    wanted = trl_options["gpu_memory_utilization"]
    share = engine_memory.fitted_share(wanted, args, accelerator, model, has_reference)
    options = engine_options.engine_options(trl_options | {"gpu_memory_utilization": share}, args, evaluation_questions)
    if options["gpu_memory_utilization"] == share != wanted and accelerator.is_main_process:
        engine_memory.say_lowered(wanted, share)
    return options
