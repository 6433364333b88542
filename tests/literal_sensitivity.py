"""Rambachan and Roth's (2023) intervals as the paper states them, by general-purpose solvers."""

import numpy as np
from scipy import optimize, special, stats


def differences(n_leads, n_post, order):
    """Of the event study with its zero at the reference period."""
    return np.diff(np.insert(np.eye(n_leads + n_post), n_leads, 0, axis=0), order, axis=0)


def moments(study, bound, piece):
    """A and X, such that the piece's null is E[A b - X_0 theta - X_rest tau] <= 0 for some tau.

    Pieces count through the pre-treatment differences, and then through their negatives.
    """
    k, t = study.n_leads, len(study.target)
    first = differences(k, t, 1)
    p = first[piece % k] * (1 if piece < k else -1)
    a = np.vstack([first[k:] - bound * p, -first[k:] - bound * p])
    basis = np.linalg.svd(study.target[None])[2]
    basis[0] = study.target
    return a, a[:, k:] @ np.linalg.inv(basis)


def programme(y, x, sd):
    """min eta such that y - x tau <= eta sd; and the dual solution."""
    cost = np.eye(1 + x.shape[1])[0]
    solved = optimize.linprog(cost, A_ub=-np.column_stack([sd, x]), b_ub=-y, bounds=(None, None))
    return solved.fun, -solved.ineqlin.marginals


def standardised(study, bound, piece, theta):
    """The moments, their covariance and the nuisance's loadings, in units that suit the solver's tolerances."""
    a, x = moments(study, bound, piece)
    unit = study.std_error
    return (a @ study.estimate - x[:, 0] * theta) / unit, a @ study.covariance @ a.T / unit**2, x[:, 1:]


def hybrid_accepts(study, bound, piece, theta, ceiling, alpha=0.05):
    """Andrews, Roth and Pakes' (2023) test. `ceiling` is the least favourable critical value."""
    y, sigma, x = standardised(study, bound, piece, theta)
    sd = np.sqrt(sigma.diagonal())
    eta, gamma = programme(y, x, sd)
    if eta <= 0 or eta > ceiling:
        return eta <= 0
    variance = gamma @ sigma @ gamma
    direction = sigma @ gamma / variance

    def end(start):
        """The last value, coming from `start`, before gamma is the dual solution: Newton's method on the programme."""
        value = start
        while True:
            best, rival = programme(y + direction * (value - eta), x, sd)
            if best < value + 1e-8:
                return value
            value += (best - value) / (1 - rival @ direction)

    low, high, at = np.array([end(-30.0), end(ceiling), eta]) / np.sqrt(variance)
    kappa = alpha / 10
    return stats.truncnorm.sf(at, low, high) >= (alpha - kappa) / (1 - kappa)


def shortest_interval(study, bound, alpha=0.05):
    """Over weights on the leads that cancel a linear trend. The worst violation bends by the bound in every period."""
    k, t = study.n_leads, len(study.target)
    time = np.delete(np.arange(-k, t + 1), k)
    integrate = np.linalg.pinv(differences(k, t, 2))

    def weights(free):
        a = np.concatenate([free, [0], study.target])
        a[k - 1] = a @ time  # the last lead is at time -1
        return a

    def half_length(free):
        a = weights(free)
        # The violation is D+ times its second differences, plus a line that `a` cancels.
        bias = bound * np.abs(a @ integrate).sum()
        sd = np.sqrt(a @ study.covariance @ a)
        return sd * np.sqrt(special.chndtrix(1 - alpha, 1, (bias / sd) ** 2 + 1e-12))

    free = np.zeros(k - 1)
    for _ in range(3 if k > 1 else 0):
        free = optimize.minimize(half_length, free, method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-9}).x
    centre = weights(free) @ study.estimate
    return centre - half_length(free), centre + half_length(free)
