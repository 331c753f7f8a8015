"""Which back end takes which problem, judged by the kernels that ran."""

from functools import partial, wraps

import pytest
import torch
from contract.subjects import CLASSES, ESTIMATORS, WITHOUT_GRID
from scenes import assert_angles, drawn
from torch.testing import assert_close

import gcb_torch as gt
from gcb_torch.kernels import jobs, runtime
from gcb_torch.kernels.cpu import cache

ARRAY, ANGLES = gt.ULA(8), [-24.0, 31.0]


@pytest.fixture
def covariance():
    return drawn(ARRAY, ANGLES, 10.0, 100, (3,))


@pytest.fixture
def path(monkeypatch, covariance):
    """`path(estimator)` names the kernels that a call runs, and "steps" if it takes PyTorch's."""
    names, code_for, steps = [], cache.Kernel.code_for, gt.Estimator._map

    def recorded(kernel, *arguments):
        names.append(kernel.function.__name__)
        return code_for(kernel, *arguments)

    def run(estimator):
        names.clear()
        estimator(covariance)
        return names.copy()

    monkeypatch.setattr(cache.Kernel, "code_for", recorded)
    monkeypatch.setattr(
        gt.Estimator, "_map", lambda *given, **more: names.append("steps") or steps(*given, **more)
    )
    return run


def subclass(*bases, **members):
    return type("Mine", bases, members)


def options_of(name):
    return getattr(ESTIMATORS[name], "keywords", {})


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (gt.GCB, ["grid_search"]),
        (ESTIMATORS["gcb+parabolic"], ["grid_search"]),
        (ESTIMATORS["gcb+likelihood"], ["steps", "grid_search", "likelihood_search"]),
        (partial(ESTIMATORS["gcb+likelihood"], backend="torch"), ["steps"]),
        (partial(gt.GCB, weighting=gt.DiagonalWeighting(8)), ["steps", "grid_search"]),
        (
            partial(ESTIMATORS["gcb+likelihood"], weighting=gt.NoiseWeighting(8, (3,))),
            ["steps", "grid_search", "likelihood_search"],
        ),
        (partial(gt.Bartlett, weighting=gt.NoiseWeighting(8)), ["steps", "grid_search"]),
        (gt.Bartlett, ["grid_search"]),
        (gt.Capon, ["loaded_inverses", "grid_search"]),
        (gt.MUSIC, ["noise_subspaces", "grid_search"]),
        (gt.RootMUSIC, ["steps", "noise_subspaces", "aberth"]),
        (gt.IAA, ["steps", "covariance_fitting"]),
    ],
)
def test_each_method_takes_its_kernels(make, expected, path):
    assert path(make(ARRAY, 2)) == expected


@pytest.mark.parametrize("name", sorted(set(ESTIMATORS) - WITHOUT_GRID))
def test_a_dead_sensor_changes_no_path(name, path, covariance):
    estimator = ESTIMATORS[name](ARRAY, 2)
    whole = set(path(estimator))
    covariance[0, 3], covariance[0, :, 3] = 0, 0
    assert set(path(estimator)) == whole


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_subclass_that_replaces_no_hook_takes_the_same_path(name, path, covariance):
    class Mine(CLASSES[name]):
        def __init__(self):
            super().__init__(ARRAY, 2, **options_of(name))
            self.label = "mine"

        def strongest(self, covariance):
            return self(covariance).powers.amax(-1)

    stock = ESTIMATORS[name](ARRAY, 2)
    for mine in (Mine(), subclass(CLASSES[name])(ARRAY, 2, **options_of(name))):
        assert path(mine) == path(stock)
        assert_angles(mine(covariance), stock(covariance).angles, 0)


def test_a_new_method_may_have_the_name_of_another_class_s_hook(path):
    assert path(subclass(gt.GCB, step=lambda self: None)(ARRAY, 2)) == ["grid_search"]


@pytest.mark.parametrize("kind", [gt.ParabolicRefinement, gt.LikelihoodRefinement])
def test_empty_subclasses_of_refinements_and_arrays_take_the_same_path(kind, path):
    mine = gt.GCB(subclass(gt.ULA)(8), 2, refine=subclass(kind)())
    assert path(mine) == path(gt.GCB(ARRAY, 2, refine=kind()))


def replaced(kind, hook, how, calls, *arguments, **options):
    """An instance whose hook does as before, and counts its calls."""

    @wraps(getattr(kind, hook))
    def counted(self, *given, **named):
        calls.append(hook)
        return getattr(kind, hook)(self, *given, **named)

    if how == "instance":
        instance = kind(*arguments, **options)
        setattr(instance, hook, partial(counted, instance))
        return instance
    if how == "mixin":
        return subclass(subclass(**{hook: counted}), kind)(*arguments, **options)
    return subclass(subclass(kind, **{hook: counted}))(*arguments, **options)


each_way = pytest.mark.parametrize("how", ["subclass", "mixin", "instance"])


@each_way
@pytest.mark.parametrize(
    ("name", "hook"),
    [(name, "solve" if name in WITHOUT_GRID else "scan") for name in ESTIMATORS]
    + [(name, hook) for name in ("iaa", "spice", "sbl", "cgdp") for hook in ("start", "step")],
)
def test_a_replaced_hook_is_called_and_only_the_refinement_is_compiled(name, hook, how, path):
    calls = []
    taken = path(replaced(CLASSES[name], hook, how, calls, ARRAY, 2, **options_of(name)))
    assert calls
    refining = {"likelihood_search"}
    refining |= {"scaled_eigenvalues", "loaded_inverses"} if "robust" in name else set()
    assert set(taken) - {"steps"} == set(path(ESTIMATORS[name](ARRAY, 2))) & refining


@each_way
def test_a_replaced_refinement_or_response_is_called(how, path):
    calls = []
    refine = replaced(gt.ParabolicRefinement, "forward", how, calls)
    assert path(gt.GCB(ARRAY, 2, refine=refine)) == ["steps", "grid_search"]
    assert calls == ["forward"]
    array = replaced(gt.ULA, "steering", how, calls, 8)
    estimator = gt.GCB(array, 2, refine=gt.LikelihoodRefinement())
    calls.clear()
    assert path(estimator) == ["steps", "grid_search"]
    assert calls


def test_a_hook_may_be_another_of_the_package_s(covariance):
    mine = subclass(gt.GCB, scan=gt.Bartlett.scan)(ARRAY, 2)
    assert_angles(mine(covariance), gt.Bartlett(ARRAY, 2, backend="torch")(covariance).angles, 0)


@pytest.mark.parametrize("make", [partial(gt.Capon, loading=0.1), gt.MUSIC])
def test_a_method_is_right_while_only_its_last_kernel_is_ready(make, covariance, monkeypatch):
    code_for = cache.Kernel.code_for

    def only_the_search(kernel, *arguments):
        if kernel.function.__name__ != "grid_search":
            raise runtime.NotReady
        return code_for(kernel, *arguments)

    covariance = covariance * 1e-20
    covariance[0] = torch.nan
    expected = make(ARRAY, 2, backend="torch")(covariance)
    monkeypatch.setattr(cache.Kernel, "code_for", only_the_search)
    assert_close(vars(make(ARRAY, 2)(covariance)), vars(expected), equal_nan=True)


def test_a_back_end_is_one_more_column(monkeypatch):
    monkeypatch.setitem(runtime.BACKENDS, "other", runtime.Backend("torch", bool, lambda: True))
    job = runtime.Job(torch.neg, other=("special.exp2", jobs.double))
    three = torch.tensor(3.0, dtype=torch.complex128)
    assert_close(job(three), torch.tensor(8.0).cdouble())
    assert job(three.cfloat()) == -3
    with runtime.using("numba"):
        assert job(three) == -3
