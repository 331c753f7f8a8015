"""The small network inside the learnable parts."""

from torch import Tensor, nn

from .tensors import whole_number


class Perceptron(nn.Module):
    """A residual network of gated units, on the device and in the precision of its input.

    The gates multiply features, which suits the products and ratios that covariances call for.
    """

    def __init__(self, inputs: int, outputs: int, width: int, depth: int) -> None:
        super().__init__()
        width, depth = whole_number(width, "width"), whole_number(depth, "depth")
        self.first = Linear(inputs, width)
        self.gates = nn.ModuleList(Linear(width, 2 * width) for _ in range(depth))
        self.mixes = nn.ModuleList(Linear(width, width) for _ in range(depth))
        self.last = Linear(width, outputs)

    def forward(self, features: Tensor) -> Tensor:
        hidden = self.first(features)
        for gate, mix in zip(self.gates, self.mixes, strict=True):
            # Without the norm, the products would explode on input unlike the training data.
            normed = nn.functional.rms_norm(hidden, hidden.shape[-1:], eps=1e-6)
            switch, value = gate(normed).chunk(2, dim=-1)
            hidden = hidden + mix(nn.functional.silu(switch) * value)
        return self.last(hidden)

    def silence(self, outputs: slice = slice(None)) -> None:
        """Make these outputs 0 for any input, until training moves them."""
        nn.init.zeros_(self.last.weight[outputs])
        nn.init.zeros_(self.last.bias[outputs])


class Linear(nn.Linear):
    """A linear layer whose weights follow the input's device and precision."""

    def forward(self, features: Tensor) -> Tensor:
        return nn.functional.linear(features, self.weight.to(features), self.bias.to(features))
