"""Muon for a U-Net's hidden convolutions, and Adam for everything else."""

from typing import Any

import torch
from torch import nn

BETAS = (0.9, 0.99)
# Muon's steps have a fixed size, so the weights wander until decay holds them. At a tenth of this they grew to
# gains of 2.5 a layer, and learning stalled.
_WEIGHT_DECAY = 0.2
# The ends of the network and the filters set the output directly, and bear a smaller step.
_ADAM_SHARE = 0.8


def _is_hidden(name: str, value: nn.Parameter) -> bool:
    return value.ndim == 4 and ".last." not in name


class MuonWithAdam(torch.optim.Optimizer):
    """torch's Muon takes only matrices, so it is given views of the kernels that share their memory."""

    def __init__(self, model: nn.Module, lr: float) -> None:
        named = list(model.named_parameters())
        super().__init__(model.parameters(), {})
        self.kernels = [value for name, value in named if _is_hidden(name, value)]
        self.matrices = [value.detach().view(len(value), -1) for value in self.kernels]
        self.parts = [
            torch.optim.Muon(self.matrices, lr, _WEIGHT_DECAY, adjust_lr_fn="match_rms_adamw"),
            torch.optim.Adam([value for name, value in named if not _is_hidden(name, value)], _ADAM_SHARE * lr, BETAS),
        ]
        self._share_groups()

    def _share_groups(self) -> None:
        """Let a schedule that sets this optimiser's rates reach both parts."""
        self.param_groups = [group for part in self.parts for group in part.param_groups]

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)
        for kernel in self.kernels:
            kernel.grad = None

    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for kernel, matrix in zip(self.kernels, self.matrices, strict=True):
            matrix.grad = None if kernel.grad is None else kernel.grad.reshape(matrix.shape)
        for part in self.parts:
            part.step()

    def state_dict(self) -> dict[str, Any]:
        return {"parts": [part.state_dict() for part in self.parts]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for part, state in zip(self.parts, state_dict["parts"], strict=True):
            part.load_state_dict(state)
        self._share_groups()
