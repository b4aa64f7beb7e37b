"""Options that were tuned or learned. They are no tensors, so a state dict holds them as the bytes of a JSON text."""

import ast
import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from .. import operators, potentials

KEY = "choices"


def as_text(value: object) -> str:
    """The value as it is typed."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, nn.Module):
        return repr(value).replace(" (learned)", "")
    return getattr(value, "__qualname__", None) or repr(value)


def _from_text(name: str, text: str) -> Any:
    """A literal, or one of tvtorch's operators or potentials with literal arguments."""
    with suppress(ValueError, SyntaxError, TypeError):
        node = ast.parse(text, mode="eval").body
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
            return ast.literal_eval(node)
        for module in (operators, potentials):
            if node.func.id in module.__all__:
                keywords = {str(each.arg): ast.literal_eval(each.value) for each in node.keywords}
                return getattr(module, node.func.id)(*map(ast.literal_eval, node.args), **keywords)
    raise ValueError(f"the state dict was tuned with {name}={text}, which it cannot hold; build the layer with that")


class StoresChoices(nn.Module):
    """A module whose state dict also holds the options that `tune` chose for it. Loading it sets them."""

    # The text of each. It is replaced and never changed, so all modules can share the empty one.
    chosen: Mapping[str, str] = {}

    def choices(self) -> dict[str, str]:
        """The text of each option that the state dict must hold."""
        return {name: self.choice(name) for name in self.chosen}

    def choice(self, name: str) -> str:
        """The text of the value that an option has now."""
        return as_text(getattr(self, name))

    def choose(self, options: Mapping[str, Any]) -> None:
        """Set these options, and keep them in the state dict from now on."""
        self.set_options(options)
        self.chosen = {**self.chosen, **{name: as_text(value) for name, value in options.items()}}

    def set_options(self, options: Mapping[str, Any]) -> None:
        for name, value in options.items():
            setattr(self, name, value)

    def _save_to_state_dict(self, state: dict[str, Tensor], prefix: str, *arguments: Any) -> None:
        super()._save_to_state_dict(state, prefix, *arguments)
        if texts := self.choices():
            state[prefix + KEY] = torch.tensor(list(json.dumps(texts).encode()), dtype=torch.uint8, device="cpu")

    def load_choices(self, texts: Mapping[str, str]) -> None:
        self.set_options({name: _from_text(name, text) for name, text in texts.items() if text != self.choice(name)})
        self.chosen = {**self.chosen, **texts}

    def take_choices(self, state: dict[str, Any], prefix: str) -> None:
        """Remove them from `state`, and set them. This may rebuild the module, so it comes before any other loading."""
        if prefix + KEY in state:
            # An average of state dicts holds floats.
            self.load_choices(json.loads(bytes(map(round, state.pop(prefix + KEY).tolist()))))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        self.take_choices(state, prefix)
        super()._load_from_state_dict(state, prefix, *arguments)
