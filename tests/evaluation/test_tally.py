import numpy as np
import pytest
from scipy import stats

from gcb_torch.evaluation import rmse, rmse_per_source
from gcb_torch.evaluation.sweeps.tally import Tally


def test_blocks_add_up_to_the_metrics_of_all_trials():
    random = np.random.default_rng(0)
    errors, missed = random.exponential(size=(100, 3)), random.random(100) < 0.2
    errors[::3, 2] = np.nan
    tally = Tally.of(errors[:30], missed[:30]) + Tally.of(errors[30:], missed[30:])
    assert tally.rmse()[0] == pytest.approx(rmse(errors).item())
    assert [tally.rmse(k)[0] for k in range(3)] == pytest.approx(rmse_per_source(errors).tolist())
    assert tally.rmse_detected() == pytest.approx(rmse(errors[~missed]).item())
    exact = stats.binomtest(int(missed.sum()), 100).proportion_ci()
    assert tally.misdetection() == pytest.approx((missed.sum(), 100 * exact.low, 100 * exact.high))


@pytest.mark.parametrize("rate", [0, 0.005, 0.2])
def test_the_rmse_interval_covers_the_truth_with_and_without_outliers(rate):
    random, covered = np.random.default_rng(1), []
    truth = np.sqrt((1 - rate) * 0.3**2 + rate * (80**3 - 5**3) / (3 * 75))
    for _ in range(600):
        missed = random.random(1000) < rate
        errors = np.where(missed, random.uniform(5, 80, 1000), random.normal(0, 0.3, 1000))
        _, low, high = Tally.of(errors[:, None], missed).rmse()
        covered.append(low <= truth <= high)
    assert 0.92 < np.mean(covered) < 0.99
