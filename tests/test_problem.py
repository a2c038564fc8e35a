import cvxpy as cp
import numpy as np
import pytest
from helpers import distance, normal, small_problem

import cvxpsd
from cvxpsd import TGV, TV, ConvergenceWarning, Custom, Problem

Y, A = small_problem()
every_backend = pytest.mark.parametrize("backend", ["admm", "clarabel", "scs"])


@every_backend
@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize(
    "penalty", [TV(2), TGV(), Custom(lambda s: cp.norm1(cp.diff(s, axis=1)))], ids=repr
)
def test_sigma_scales_with_the_data(backend, scale, penalty):
    plain = Problem(Y, A, 0.8, penalty <= 10).solve("clarabel").sigma
    scaled = Problem(scale * Y, A, scale * 0.8, penalty <= scale * 10).solve(backend)
    assert distance(scaled.sigma / scale, plain) < 1e-3
    weak = Problem(Y, scale * A, scale * 0.8, penalty <= 10 / scale).solve(backend)
    assert distance(weak.sigma * scale, plain) < 1e-3


@pytest.mark.parametrize(
    ("y", "a"),
    [
        (Y.real, A),
        (Y, A.real),
        ((100 * Y.real).astype(np.int16), (3 * A.real).astype(int)),
        (Y.astype(np.complex64), A.real.astype(np.float32)),
        (Y[:, ::-1, ::2], np.asfortranarray(A)),
    ],
)
def test_any_array_gives_the_result_of_its_values(y, a):
    y, a = y.view(), a.view()
    y.flags.writeable = a.flags.writeable = False
    found, expected = (
        Problem(*given, 0.8, TV() <= 10).solve()
        for given in ((y, a), (y.astype(complex), a.astype(complex)))
    )
    np.testing.assert_array_equal(found.sigma, expected.sigma)


@every_backend
def test_limiting_cases(backend):
    flat = Problem(Y, A, 0.8, TV() <= 0).solve(backend, tol=1e-6).sigma
    assert np.ptp(flat, axis=1).max() < 1e-5 * flat.min()
    free = Problem(Y, A, 0.8, TV() <= 1e4).solve(backend, tol=1e-6)
    assert distance(free.sigma, np.sqrt((abs(free.u) ** 2).mean(axis=0))) < 1e-4
    for y, lam in ((Y, 1e9), (0 * Y, 0.8)):
        zero = Problem(y, A, lam, TV() <= 10).solve(backend)
        assert not zero.sigma.any()
        assert not zero.u.any()
        assert zero.objective == pytest.approx(np.linalg.norm(y) ** 2 / 2)


def test_smoothness_can_make_everything_zero():
    y = np.exp(2j * np.pi * np.arange(16) / 4)  # one bin of 4: above λ alone, below it when spread
    assert not Problem(y, lam=2, smoothness=TV() <= 0).solve().sigma.any()


def test_one_process_without_smoothness_is_soft_thresholding():
    y = normal(0, 33)
    expected = (abs(np.fft.fftshift(np.fft.fft(y, norm="ortho"))) - 0.7).clip(0)
    assert distance(Problem(y, lam=0.7).solve(tol=1e-7).sigma[0], expected) < 1e-6


@pytest.mark.parametrize("pulses", [15, 16])
@pytest.mark.parametrize("k", [0, 3, -7])
def test_a_tone_lands_in_its_own_bin_with_its_power(pulses, k):
    psd = Problem(np.exp(2j * np.pi * k * np.arange(pulses) / pulses), lam=1e-4).solve().psd[0]
    assert psd.argmax() == pulses // 2 + k
    assert psd.mean() == pytest.approx(1, rel=1e-2)


@pytest.mark.parametrize(
    "window", ["boxcar", "hamming", "hann", "blackman", ("kaiser", 5), np.arange(1, 33)]
)
def test_white_noise_keeps_its_level(window):
    assert Problem(normal(0, 200, 32), lam=1e-4, window=window).solve().psd.mean() == pytest.approx(
        2, rel=0.05
    )


@every_backend
def test_a_short_run_says_so(backend):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert Problem(Y, A, 0.8, TV() <= 10).solve(backend, max_iter=2).status == "max_iter"


def holed():
    y = Y.copy()
    y[1, 2, 3] = np.nan
    return y


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Problem(Y[:, 1:], A, 1), r"y must have shape \(5, L\).*got \(2, 4, 12\)"),
        (lambda: Problem(Y, None, 1), "y must have shape .* when mixing is None"),
        (lambda: Problem(Y, A[0], 1), r"mixing must be.*\(4,\)"),
        (lambda: Problem(holed(), A, 1), r"y must be finite.*\(1, 2, 3\)"),
        (lambda: Problem(np.ma.masked_all(Y.shape), A, 1), "no sample that is not masked"),
        (lambda: Problem(Y, A, 1).solve(start=np.ones(12)), r"start must have shape.*\(4, 12\)"),
        (lambda: Problem(Y, A, 1).evaluate(-np.ones((4, 12))), "sigma must be >= 0"),
        (lambda: Problem(Y, A, 1).evaluate(np.ones((4, 12)), Y), r"u must have shape \(J, N, L\)"),
        (lambda: Problem("abc", lam=1), "y must be an array of numbers"),
        (lambda: Problem([], lam=1), "empty"),
        (lambda: Problem(Y, A, 0), "lam must be a finite number > 0, got 0"),
        (lambda: Problem(Y, A), "lam must be"),
        (lambda: Problem(Y, A, 1, window="hamm1ng"), "window must be.*hamm1ng"),
        (lambda: Problem(Y, A, 1, window="flattop"), "window must be positive"),
        (lambda: Problem(Y, A, 1, window=[1, 2]), r"window must have shape \(12,\)"),
        (lambda: Problem(Y, A, 1, "tv"), "smoothness must be"),
        (lambda: Problem(Y, A, 1).solve("cplex"), "backend must be one of 'admm'.*cplex"),
        (lambda: Problem(Y, A, 1).solve(tol=0), "tol must be"),
        (lambda: Problem(Y, A, 1).solve(start=Problem([1, 2], lam=1).solve()), "start must be"),
        (lambda: Problem(Y, A, 1).solve("scs", callback=print), "callback needs"),
        (lambda: Problem(Y, A, 1).path(alpha=[1]), "one bound"),
        (lambda: Problem(Y, A, 1).path(), "one of alpha, lam and weight"),
        (lambda: Problem(np.ones(10**5), lam=1).solve("clarabel"), "too large.*backend='admm'"),
        (
            lambda: Problem(np.ones(4096), np.broadcast_to(1.0, (110, 4096, 128)), 1),
            "too large.*steering",
        ),
        (
            lambda: Problem(Y, A, 1, Custom(lambda s: cp.sum(s) + 5) <= 1).solve("clarabel"),
            "no solution",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_reprs():
    problem = Problem(Y, A, 0.5, [TV(2) <= 10, 0.1 * TV(axis="source")], "hamming")
    assert (
        repr(problem) == "Problem(J=2, N=4, L=12, lam=0.5, hamming window, ‖D²σ‖₁ ≤ 10, 0.1·‖Dₙσ‖₁)"
    )
    assert repr(problem.solve()).startswith("Solution(optimal after ")


def test_the_public_surface():
    released = "TGV TV ConvergenceWarning Custom Problem Radar Solution __version__ estimate plot"
    released += " Constraint Norm Penalty Stencil calibrate compare diff Huber phi"
    released += " peaks read read_volume simulate to_cfradial unfold velocity_distribution"
    assert set(cvxpsd.__all__) == set(released.split())
    assert all(hasattr(cvxpsd, name) for name in cvxpsd.__all__)
