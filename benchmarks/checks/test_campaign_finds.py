"""Models of the campaign on which a stated error has been close to the true one."""

from benchmarks.campaign.checks import Outcome
from benchmarks.campaign.families import check_family


def test_the_time_steps_move_a_multiplier_further_than_its_residual():
    """A pair near 0.296 ± 0.068i is off by twice the residual of its eigenvector."""
    (report,) = check_family("uniform_rhythm", seed=5, numbers=[69])
    outcomes = {finding.subject: finding.outcome for finding in report.findings}
    assert outcomes["multipliers"] == Outcome.RIGHT
