"""The jump tests, against solves that have the jump in their model, and on misleading runs."""

import numpy as np
import pytest
from scipy.stats import halfnorm, multivariate_normal

from benchmark.setups import Robots, Setup, track
from canonloc_ros.estimation.hypothesis import Hypothesis
from canonloc_ros.estimation.integrity import Drags, Obstacles, Steps, manoeuvres
from canonloc_ros.estimation.window import Rows, Window
from canonloc_ros.model.tail import BEGINS, DELAY

ANCHORS = np.array([[0.0, 0.0], [10.0, 0.0], [10.0, 8.0], [0.0, 8.0]])
COUNT, GAP, NOISE = 32, 0.1, 0.05
LINKS, TIMES = np.arange(COUNT) % 4, GAP * np.arange(1, COUNT + 1)
PATH = np.column_stack([3.0 + 0.3 * TIMES, np.full(COUNT, 3.0)])
ONSET = 21  # a reading of link 1


def fitted(errors=0.0, path=PATH):
    """A tag that polls four anchors in turn."""
    noise = np.random.default_rng(0).normal(0.0, 0.5 * NOISE, COUNT)
    ranges = np.linalg.norm(path - ANCHORS[LINKS], axis=1) + noise + errors
    rows = Rows(TIMES, ranges, np.full(COUNT, NOISE**2), LINKS, -ANCHORS[LINKS], np.zeros(COUNT))
    window = Window(
        start=0.0,
        rows=rows,
        keys=np.arange(4),
        ends=np.array([[0, 0, 0, 0], [1, 2, 3, 4]]),
        shares=np.ones((1, 2)),
        length=6.0,
        cycle=4 * GAP,
        acceleration=0.0,
        noise=NOISE**2,
        stated=True,
        robust=True,
        offset="none",
        planar=False,
    )
    hypothesis = Hypothesis.afresh(window, path[:1], np.ones(COUNT), 0)
    hypothesis.settle(12, review=False)
    return hypothesis


def blocked(size):
    return size * ((LINKS == 1) & (np.arange(COUNT) >= ONSET))


def test_the_odds_and_the_mean_of_a_step_are_those_of_an_integral_over_its_size():
    best = fitted(blocked(0.15))
    covariance = np.linalg.inv(best.solved.inverse)
    errors, sizes = covariance @ best.solved.multipliers, np.linspace(0.0, 2.0, 2001)
    sizes = 0.5 * (sizes[1:] + sizes[:-1])
    logs = multivariate_normal(cov=covariance).logpdf(errors - sizes[:, None] * blocked(1.0))
    logs -= multivariate_normal(cov=covariance).logpdf(errors)
    masses = np.exp(logs) * halfnorm(scale=DELAY * best.window.length).pdf(sizes) * 1e-3
    chance = BEGINS * best.levels.tail(best.window).long

    steps = Steps.of(best)

    assert steps.log_odds[ONSET] == pytest.approx(np.log(chance * masses.sum()), abs=1e-3)
    assert steps.means[ONSET] == pytest.approx(masses @ sizes / masses.sum(), rel=1e-3)


def test_a_step_that_passes_as_sound_is_expected_of_its_own_link_from_its_onset_on():
    best = fitted(blocked(0.2))
    expected = Steps.of(best).expected(best.window)

    assert not best.doubts_any
    assert expected[blocked(1.0) > 0].min() > 5.0 * expected[blocked(1.0) == 0].max()
    assert Steps.of(fitted()).expected(best.window).max() < 0.1 * expected.max()


def test_a_suspicion_lies_along_its_link_and_outlives_the_window_for_a_while():
    obstacles, suspect, clear = Obstacles(0.0), fitted(blocked(0.2)), fitted()

    def covariance(best, wait):
        drags = Drags.of(best, best.window.kinematics.travel)
        return obstacles.covariance(best.window, drags, TIMES[-1] + wait, Steps.of(best))

    now, soon, late = covariance(suspect, 0.0), covariance(clear, 0.5), covariance(clear, 100.0)
    along = PATH[-1] - ANCHORS[1]

    assert abs(np.linalg.eigh(now)[1][:, 1] @ along) > 0.9 * np.linalg.norm(along)
    assert 0.5 * now.trace() < soon.trace() < now.trace()
    assert late.trace() < 0.1 * now.trace()


def test_a_doubted_reading_taken_as_sound_is_the_solve_that_trusts_it():
    best = fitted(1.0 * (np.arange(COUNT) == COUNT - 2))
    solved, held = best.solved, best._weights.held
    rows = np.flatnonzero(best.trust < 0.5)
    covariance = np.linalg.inv(solved.inverse)
    errors = covariance @ solved.multipliers
    covariance[rows, rows] -= held.variances[rows] * (1.0 / best._weights.trust[rows] - 1.0)

    verdict = best.if_sound(rows)

    assert rows.tolist() == [COUNT - 2] and verdict.log_odds < -10.0
    assert verdict.inverse == pytest.approx(np.linalg.inv(covariance), abs=1e-3)
    assert verdict.multipliers == pytest.approx(np.linalg.solve(covariance, errors), abs=1e-3)


def test_room_for_an_unseen_manoeuvre_grows_while_no_link_is_polled():
    best = fitted()

    def room(wait):
        return manoeuvres(best, best.window.kinematics.travel, np.zeros(1), TIMES[-1] + wait)[0]

    assert room(0.3).trace() > 5.0 * room(0.0).trace() > 0.0
    assert room(0.3)[0, 0] > room(0.3)[1, 1]  # a stop or a reversal is along the way


@pytest.mark.parametrize("seed", [287, 348, 411])
def test_an_obstacle_that_the_path_follows_stays_within_five_sigma(seed):
    assert track(Setup(seed, blocked=True)).wild < 1.0


@pytest.mark.parametrize("seed", [0, 27])
def test_a_start_that_the_first_polls_hardly_show_stays_within_five_sigma(seed):
    assert track(Setup(seed)).wild < 1.0


@pytest.mark.parametrize(
    "seed", [13, 65, 47], ids=["a long range as it sets off", "a sudden start", "a sudden turn"]
)
def test_a_robot_is_covered_as_a_point_is(seed):
    outcome = track(Robots(seed, blocked=True))

    assert outcome.wild < 1.0 and outcome.turned < 0.5
