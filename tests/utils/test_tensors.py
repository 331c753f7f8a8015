import pytest
import torch
from scenes import exact
from torch.utils._python_dispatch import TorchDispatchMode

from gcb_torch import GCB, ULA


class ProductWatcher(TorchDispatchMode):
    """Notes the precision in which each matrix product would run."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, operator, _, args=(), kwargs=None):
        if operator.overloadpacket in (
            torch.ops.aten.mm,
            torch.ops.aten.bmm,
            torch.ops.aten.baddbmm,
        ):
            self.seen.add((args[0].dtype.to_real(), torch.backends.mkldnn.matmul.fp32_precision))
        return operator(*args, **(kwargs or {}))


@pytest.fixture
def reduced_precision():
    torch.set_float32_matmul_precision("medium")
    with torch.autocast("cpu", torch.bfloat16):
        yield
    torch.set_float32_matmul_precision("highest")


def test_estimators_multiply_in_full_precision_and_leave_the_settings_alone(reduced_precision):
    covariance = exact(ULA(8), [-24.0, 31.0], 10.0).to(torch.complex64)
    gcb = GCB(ULA(8), 2, backend="torch")
    with ProductWatcher() as inside:
        gcb(covariance)
    with ProductWatcher() as outside:
        torch.ones(2, 2) @ torch.ones(2, 2)
    # The switch belongs to all threads, so it must stay as it is even meanwhile.
    assert inside.seen == {(torch.float64, "bf16")}
    assert outside.seen == {(torch.bfloat16, "bf16")}
