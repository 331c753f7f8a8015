"""What work costs on tensors with no values, as in a graph, and how accurate that path is."""

import pytest
import torch
from scenes import COHERENT, PAPER_ANGLES, PAPER_ARRAY, PAPER_DB, assert_angles, drawn, linear
from torch.utils._python_dispatch import TorchDispatchMode

import gcb_torch as gt
from gcb_torch._utils import devices
from gcb_torch.cli import main
from gcb_torch.evaluation import cramer_rao_bound, device_check, standard_errors
from gcb_torch.inference.assessment import assess_with
from gcb_torch.inference.counting import Counter, source_test
from gcb_torch.search import iteration


class Watch(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls, self.largest, self.doubles = 0, 0, []

    def __torch_dispatch__(self, operator, _, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        if torch.is_tensor(result) and not operator.is_view:
            self.largest = max(self.largest, result.nbytes)
            if result.is_meta and result.dtype in (torch.float64, torch.complex128):
                self.doubles.append(operator)
        self.calls += not operator.is_view
        return result


def watched(work, batch=4096):
    covariance = torch.empty(batch, 20, 20, dtype=torch.complex64, device="meta")
    work(covariance[:1])
    with Watch() as watch:
        work(covariance)
    return watch


def refined(count=4, error=0.0):
    return gt.GCB(PAPER_ARRAY, count, refine=gt.LikelihoodRefinement(error), backend="torch")


def test_operator_calls_stay_within_their_budgets():
    assert watched(gt.GCB(PAPER_ARRAY, 4)).calls <= 300
    likelihood = watched(refined())
    assert likelihood.calls <= 1500
    assert likelihood.doubles == []
    assert watched(lambda each: gt.count_sources(each, PAPER_ARRAY, max_sources=6)).calls <= 3000


def test_chunks_follow_the_memory_setting():
    with gt.device_limits(memory=2**26):
        assert watched(gt.GCB(PAPER_ARRAY, 4)).largest <= 2**26 / 4
    with pytest.raises(ValueError, match="bytes"), gt.device_limits(memory=0):
        pass


def test_a_device_without_float64_is_given_none(monkeypatch):
    monkeypatch.setattr(devices, "SINGLE_PRECISION_DEVICES", {"meta"})

    def work(covariance):
        estimate = gt.find_sources(covariance, PAPER_ARRAY, max_sources=2)
        assess_with(Counter(PAPER_ARRAY, 2), covariance, estimate, source_test(None, 0.1))
        standard_errors(covariance, PAPER_ARRAY, estimate.angles, 100)
        cramer_rao_bound(PAPER_ARRAY, estimate.angles, [1.0, 2.0], 100, gains=[1.0] * 20)
        gt.beamformer_weights(estimate, PAPER_ARRAY)

    assert watched(work, 2).doubles == []


SCENES = {
    "weak": (PAPER_ANGLES, PAPER_DB - 8.5, None),
    "coherent": (PAPER_ANGLES, PAPER_DB, COHERENT),
    "close": ([10.03, 11.03], [20.0, 20.0], None),
    "swamped": ([-20.03, 11.04, 40.02], [60.0, 0.0, -5.0], None),
    "jammed": ([-20.0, 10.03, 30.0], [0.0, 40.0, 0.0], None),
}


def over_the_bound(estimator, name):
    angles, decibels, correlation = SCENES[name]
    covariance = drawn(PAPER_ARRAY, angles, decibels, 125, (200,), correlation=correlation)
    errors = estimator(covariance.cfloat()).angles - torch.as_tensor(angles)
    bound = cramer_rao_bound(PAPER_ARRAY, angles, linear(decibels), 125, correlation=correlation)
    return (errors.square().mean() / bound.square().mean()).sqrt()


@pytest.mark.parametrize("name", SCENES)
def test_fixed_depth_alone_is_on_the_bound(name):
    count = len(SCENES[name][0])
    with gt.device_limits(wait=False):
        assert over_the_bound(refined(count), name) < 1.15
    unrolled = gt.Bartlett(PAPER_ARRAY, count, refine=gt.UnrolledLikelihood(4), backend="torch")
    assert over_the_bound(unrolled, name) < 1.15


@pytest.mark.parametrize("error", [0.0, 0.1])
def test_single_precision_alone_finds_sources_beside_40_db(error, monkeypatch):
    estimator = refined(3, error)
    covariance = drawn(PAPER_ARRAY, *SCENES["jammed"][:2], 125, (100,)).cfloat()
    expected = estimator(covariance).angles
    # A grid is checked on the host, with float64, whatever the device.
    counter = Counter(PAPER_ARRAY, 6, backend="torch")
    monkeypatch.setattr(devices, "SINGLE_PRECISION_DEVICES", {"cpu"})
    for each in (estimator, counter):
        each._space._cache.clear()
    assert_angles(estimator(covariance), expected, 0.02)
    assert counter.count(covariance, source_test(125, error), "greedy").eq(3).float().mean() > 0.97


def test_a_device_is_asked_only_every_few_steps_who_has_converged(monkeypatch):
    sizes = []

    def halve(state):
        sizes.append(len(state[0]))
        return (state[0] / 2,), state[0] / 2 < 1

    monkeypatch.setattr(iteration, "on_host", lambda _: False)
    start = torch.tensor([3.0, 3000.0])
    (values,), done = iteration.iterate(halve, (start,), torch.zeros(2, dtype=torch.bool), 1000)
    assert values.tolist() == [3 / 4, 3000 / 4096]
    assert done.all()
    assert sizes == [2] * 8 + [1] * 8


def test_the_check_passes_on_the_cpu_and_reports_a_wrong_device(monkeypatch, capsys):
    def skewed(array, count, backend):
        return gt.GCB(array if backend == "torch" else gt.ULA(20, 0.45), count)

    methods = {"right": device_check.METHODS["GCB, likelihood"], "wrong": skewed}
    monkeypatch.setattr(device_check, "METHODS", methods)
    assert main(["check", "--batch", "16"]) == 1
    verdicts = {
        line.split()[0]: line.split()[-1] for line in capsys.readouterr().out.split("\n") if line
    }
    assert (verdicts["right"], verdicts["wrong"]) == ("ok", "FAILED")
