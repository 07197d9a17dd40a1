"""The example on a model card: a script that loads the model, and samples from it the way training did."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .public_names import without_local_paths

_MODEL_ID_LINE = re.compile(r"^model_id = .*$", re.MULTILINE)


@dataclass
class Example:
    """What the example needs to know about the model and its prompts."""

    prompt: str | list[dict[str, Any]]  # plain text, or chat messages
    hub_id: str | None = None  # None until the model has a repository
    model_class: str = "AutoModelForCausalLM"  # which loads a LoRA adapter too
    image_count: int = 0
    loading_options: dict[str, Any] = field(default_factory=dict)
    template_options: dict[str, Any] = field(default_factory=dict)
    sampling_options: dict[str, Any] = field(default_factory=dict)

    def script(self) -> str:
        processor = "processor" if self.image_count else "tokenizer"
        processor_class = "AutoProcessor" if self.image_count else "AutoTokenizer"
        loading = _keywords(self.loading_options)
        lines = [
            *self._imports(processor_class),
            "",
            _model_id_line(self.hub_id),
            f"{processor} = {processor_class}.from_pretrained(model_id{loading})",
            f'model = {self.model_class}.from_pretrained(model_id, device_map="auto"{loading})',
            "",
            *self._prompt_lines(processor),
            "output = model.generate(",
            "    **inputs.to(model.device),",
            *(f"    {name}={_literal(value)}," for name, value in {"do_sample": True, **self.sampling_options}.items()),
            ")",
            f'print({processor}.decode(output[0, inputs["input_ids"].shape[1] :]))',
        ]
        return "\n".join(lines)

    def _imports(self, processor_class: str) -> list[str]:
        if self.model_class.startswith("AutoPeft"):
            lines = [f"from peft import {self.model_class}", f"from transformers import {processor_class}"]
        else:
            lines = [f"from transformers import {', '.join(sorted([self.model_class, processor_class]))}"]
        if self.image_count:
            return ["from PIL import Image", *lines, "from trl.data_utils import prepare_multimodal_messages"]
        return lines

    def _prompt_lines(self, processor: str) -> list[str]:
        if isinstance(self.prompt, str):
            return [f"prompt = {_literal(self.prompt)}", f'inputs = {processor}(text=prompt, return_tensors="pt")']

        lines = ["messages = [", *(f"    {_literal(message)}," for message in self.prompt), "]"]
        options = {"add_generation_prompt": True, "return_tensors": "pt"}
        if self.image_count:
            lines += [
                f'images = [Image.new("RGB", (224, 224))] * {self.image_count}  # blank; open your own here',
                "messages = prepare_multimodal_messages(messages, images)",
            ]
            options |= {"tokenize": True, "return_dict": True}
        keywords = _keywords(options | self.template_options)
        return [*lines, f"inputs = {processor}.apply_chat_template(messages{keywords})"]


def example_prompt(row: Mapping[str, Any]) -> tuple[str | list[dict[str, Any]], int]:
    """A training row's prompt without its images, and the number of images that go with it."""
    prompt = row.get("prompt") or [{"role": "user", "content": "Hello!"}]  # an environment may write the prompts
    if isinstance(prompt, str):
        return prompt, 0

    messages, inline_images = [], 0
    for message in prompt:
        content = message.get("content")
        if isinstance(content, list):
            content = [{"type": "image"} if part.get("type") == "image" else part for part in content]
            inline_images += content.count({"type": "image"})
        messages.append({**message, "content": content})
    column_images = len(row.get("images") or ()) or int(row.get("image") is not None)
    return messages, inline_images or column_images


def with_model_id(card: str, hub_id: str | None) -> str:
    """The card, with an example that loads the model from this repository, or else from the current folder."""
    return _MODEL_ID_LINE.sub(lambda _: _model_id_line(hub_id), card, count=1)


def _model_id_line(hub_id: str | None) -> str:
    if hub_id:
        return f"model_id = {json.dumps(hub_id)}"
    return 'model_id = "."  # the folder that holds this card, or the model\'s id on the Hub'


def _keywords(options: dict[str, Any]) -> str:
    return "".join(f", {name}={_literal(value)}" for name, value in options.items())


def _literal(value: Any) -> str:
    """Python source on one line. A prompt is data: it must not end the string or the code block that holds it."""
    if isinstance(value, dict):
        # `datasets` gives each message the keys of all the others, and fills them with None.
        items = [f"{_literal(key)}: {_literal(item)}" for key, item in value.items() if item is not None]
        return f"{{{', '.join(items)}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_literal, value))}]"
    if value is None or isinstance(value, bool | int | float):
        return repr(value)
    text = without_local_paths(str(value))
    quoted = json.dumps(text, ensure_ascii=False)
    printable = "".join(character if character.isprintable() else ascii(character)[1:-1] for character in quoted)
    return printable.replace("```", r"\x60\x60\x60")
