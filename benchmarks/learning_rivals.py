"""What a learned score is compared with: classical methods, and networks with no loop."""

import math
import time
from collections.abc import Callable

import torch
from torch import Tensor, nn

import gcb_torch as gt
from gcb_torch._utils.perceptron import Perceptron
from gcb_torch.estimators.cyclic import learned_scan
from gcb_torch.layers.network import hermitian_features
from gcb_torch.search.features import pick_features
from gcb_torch.search.learned import bumps, log_probabilities
from gcb_torch.search.observation import in_widest_precision
from gcb_torch.simulation import RandomScenes, model_covariance
from gcb_torch.training.module import ADAM_BETAS, WARM_UP_SHARE

GRID, COARSE = gt.AzimuthGrid(-60, 60, 0.5), gt.AzimuthGrid(-60, 60, 1)
# From covariances to angles.
Method = Callable[[Tensor], Tensor]


def angles_of(*parts: nn.Module) -> Method:
    """The method that these layers and this estimator make."""
    return lambda covariance: nn.Sequential(*parts)(covariance).angles


def classical_methods(scene: str, array: gt.SensorArray, count: int) -> dict[str, Method]:
    """Those that have a chance in this scene. All know the count and the sector."""
    parabolic, layers, line = gt.ParabolicRefinement(), [], array
    if scene == "nested":
        layers = [gt.Coarray(array)]
        line = layers[0].virtual_array
    likelihood = gt.GCB(line, count, grid=GRID, refine=gt.LikelihoodRefinement())
    sbl = gt.SBL(line, count, grid=COARSE, refine=parabolic, max_iterations=200)
    methods = {
        "likelihood": angles_of(*layers, likelihood),
        "cyclic": angles_of(gt.CyclicGCB(array, count, grid=GRID, refine=parabolic)),
        "cyclic, 6 sweeps": angles_of(
            gt.CyclicGCB(array, count, sweeps=6, grid=GRID, refine=parabolic)
        ),
        "SBL": angles_of(*layers, sbl),
        "root-MUSIC": angles_of(*layers, gt.RootMUSIC(line, count)),
    }
    if scene == "coherent":
        backward = gt.SpatialSmoothing(array.num_sensors)
        methods["forward-backward likelihood"] = angles_of(backward, likelihood)
        methods["forward-backward SBL"] = angles_of(backward, sbl)
        smoothed = gt.SpatialSmoothing(6), gt.RootMUSIC(gt.ULA(6), count)
        methods["smoothed root-MUSIC"] = angles_of(*smoothed)
    if scene == "clutter":
        methods["likelihood with the clutter's law"] = lambda each: _in_clutter(array, count, each)
    return methods


def noise_with_lobe(size: int, centre: Tensor, width: Tensor, power: Tensor) -> Tensor:
    """`(B, N, N)` white noise and a lobe that is Gaussian in sin θ, on a half-wavelength line."""
    lags = math.pi * (torch.arange(size).unsqueeze(-1) - torch.arange(size))
    centre, width, power = (each[:, None, None] for each in (centre, width, power))
    return torch.eye(size) + power * (-(lags * width).square() / 2 - 1j * lags * centre).exp()


def _in_clutter(array: gt.SensorArray, count: int, covariance: Tensor) -> Tensor:
    """Search with each of 225 lobes as the known noise, and keep the likeliest answer."""
    centres, widths = torch.linspace(-0.8, 0.8, 15), torch.tensor([0.12, 0.2, 0.28])
    lobes = torch.cartesian_prod(centres, widths, torch.logspace(0, 1, 5))
    estimator = gt.CyclicGCB(array, count, sweeps=1, grid=COARSE, refine=gt.ParabolicRefinement())
    costs, answers = [], []
    for noise in noise_with_lobe(array.num_sensors, *lobes.T):
        estimator.weighting = gt.NoiseWeighting.known(noise)
        found = estimator(covariance)
        level = found.noise_power * noise.inverse().diagonal().real.mean()
        steering = array.steering(found.angles.nan_to_num())
        model = model_covariance(steering, found.powers, noise_power=0.0)
        model = model + level[:, None, None] * noise
        misfit = torch.linalg.solve(model, covariance).diagonal(dim1=1, dim2=2).real.sum(-1)
        costs.append(misfit + torch.linalg.slogdet(model).logabsdet)
        answers.append(found.angles)
    return torch.stack(answers)[torch.stack(costs).argmin(0), torch.arange(len(covariance))]


class NetworkAlone(gt.CyclicGCB):
    """One pass of a network, whose K highest peaks are the answer.

    The "convolution" is a `LearnedScore` with nothing in Q, so it lacks only the loop. The
    "perceptron" reads the covariance's entries, and has some 30 times the weights.
    """

    # The learning rate, the batch size and the number of training trials.
    SETTINGS = (("convolution", (1e-2, 128, 40_000)), ("perceptron", (5e-3, 256, 200_000)))

    def __init__(
        self, array: gt.SensorArray, num_sources: int, grid: gt.AzimuthGrid, kind: str
    ) -> None:
        refine = gt.ParabolicRefinement()
        super().__init__(array, num_sources, score=gt.LearnedScore(), grid=grid, refine=refine)
        self.kind, self.lattice = kind, learned_scan(self).lattice
        if kind == "perceptron":
            self.score = Perceptron(array.num_sensors**2 + 1, self.lattice.space.grid.size, 101, 4)

    def scan(self, observation: gt.Observation) -> tuple[Tensor, None]:
        logs = log_probabilities(self.score(self._inputs(observation)))
        return self.lattice.on_grid(logs.double()).exp(), None

    @torch.no_grad()
    def examples(self, scenes: RandomScenes) -> list[Tensor]:
        """The inputs and the targets to train on. Making them does not count as training time."""

        def work(observation: gt.Observation, angles: Tensor) -> tuple[Tensor, Tensor]:
            each = bumps(self.lattice.observed(observation), angles.nan_to_num().unsqueeze(-1))
            target = (each * angles.isfinite().unsqueeze(-1)).sum(1)
            return self._inputs(observation), target / target.sum(-1, keepdim=True)

        parts, generator = [], torch.Generator().manual_seed(0)
        for _ in range(dict(self.SETTINGS)[self.kind][2] // 10_000):
            trials = scenes.draw(self.array, 10_000, generator=generator)
            parts.append(self._map(work, trials.covariance, trials.num_sources, trials.angles))
        return [torch.cat(each) for each in zip(*parts, strict=True)]

    def fit(self, inputs: Tensor, targets: Tensor, seconds: float) -> None:
        """Train for this much CPU time, with the optimizer and the schedule of the score."""
        rate, size, _ = dict(self.SETTINGS)[self.kind]
        optimizer = torch.optim.Adam(self.parameters(), betas=ADAM_BETAS, foreach=True)
        start = time.process_time()
        while (done := (time.process_time() - start) / seconds) < 1:
            chosen = torch.randint(len(inputs), (size,))
            loss = nn.functional.cross_entropy(self.score(inputs[chosen]), targets[chosen])
            optimizer.param_groups[0]["lr"] = rate * min(done / WARM_UP_SHARE, 1 - done)
            optimizer.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(self.parameters(), 1.0, foreach=True)
            optimizer.step()

    def _inputs(self, observation: gt.Observation) -> Tensor:
        if self.kind == "perceptron":
            entries = hermitian_features(observation.covariance[:, 0])
            return torch.cat([entries, 1 / observation.counts.unsqueeze(-1)], -1).float()
        seen = self.lattice.observed(in_widest_precision(observation))
        nowhere = seen.directions_at(torch.zeros_like(seen.counts).unsqueeze(-1))
        none = torch.zeros_like(nowhere[..., 0], dtype=torch.bool)
        return pick_features(seen, nowhere, none, seen.counts)[0].float()
