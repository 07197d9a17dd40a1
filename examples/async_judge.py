"""Let a language model judge the responses, through any server with OpenAI's API, such as `vllm serve`.

    pip install openai
    OPENAI_BASE_URL=http://localhost:8000/v1 OPENAI_API_KEY=none JUDGE_MODEL=NAME python examples/async_judge.py

TRL awaits a reward that is an `async def`. So the judge works on many responses at once.
"""

import asyncio
import os

from datasets import Dataset
from openai import AsyncOpenAI

from vlnorm_trl import VLNormGRPOConfig, VLNormGRPOTrainer
from vlnorm_trl.shipped import model_path

QUESTION = "Does this response solve the puzzle? Reply with yes or no.\n\nPuzzle: {prompt}\n\nResponse: {completion}"

# The client retries a call that is too slow, or that the server fails. It waits longer each time.
client = AsyncOpenAI(timeout=float(os.environ.get("JUDGE_SECONDS", "60")), max_retries=4)
calls_at_once = asyncio.Semaphore(8)  # on each rank


async def judge_one(prompt, completion):
    message = {"role": "user", "content": QUESTION.format(prompt=prompt, completion=completion)}
    async with calls_at_once:
        reply = await client.chat.completions.create(model=os.environ["JUDGE_MODEL"], messages=[message], temperature=0)
    return float(reply.choices[0].message.content.strip().lower().startswith("yes"))


async def judge(prompts, completions, **kwargs):
    """1 for a response that the judge accepts.

    If the retries run out, this raises, and the trainer saves a checkpoint before it stops. Do not return 0 or None
    in its place: that would punish a response for the server's fault.
    """
    return await asyncio.gather(*map(judge_one, prompts, completions))


# The small model that ships with the package knows one kind of puzzle: reach the target by adding and subtracting.
puzzles = [{"prompt": f"{[a, b, 7]}={a + b - 7}<think>"} for a in range(20, 50) for b in range(10, 20)]

args = VLNormGRPOConfig(
    output_dir="runs/async_judge",
    per_device_train_batch_size=32,
    max_completion_length=160,
    learning_rate=1e-4,
    max_steps=20,
    bf16=False,
)
trainer = VLNormGRPOTrainer(model_path("starter"), judge, args, train_dataset=Dataset.from_list(puzzles))
trainer.train()
