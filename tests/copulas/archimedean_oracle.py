"""Archimedean copulas in mpmath, from their generators. This shares no code with jaxscore."""

import itertools
import math

import mpmath as mp


def phi(name, theta, u):
    if name == "Clayton":
        return u**-theta - 1
    if name == "Gumbel":
        return (-mp.log(u)) ** theta
    if name == "Frank":
        return -mp.log(mp.expm1(-theta * u) / mp.expm1(-theta))
    return -mp.log1p(-((1 - u) ** theta))


def psi(name, theta, t):
    if name == "Clayton":
        return (1 + t) ** (-1 / theta)
    if name == "Gumbel":
        return mp.exp(-(t ** (1 / theta)))
    if name == "Frank":
        return -mp.log1p(mp.expm1(-theta) * mp.exp(-t)) / theta
    return 1 - (-mp.expm1(-t)) ** (1 / theta)


def cdf(name, theta, u):
    return psi(name, theta, mp.fsum(phi(name, theta, a) for a in u))


def log_density(name, theta, u):
    """Differentiate the generator numerically, once per variable."""
    t = mp.fsum(phi(name, theta, a) for a in u)
    slopes = (mp.diff(lambda a: phi(name, theta, a), a) for a in u)
    step = (t if name in ("Clayton", "Gumbel") else min(t, 1)) * mp.mpf(10) ** -20
    with mp.workdps(mp.mp.dps + 30 * len(u)):
        terms = (
            (-1) ** k * mp.binomial(len(u), k) * psi(name, theta, t + (k - len(u) / 2) * step)
            for k in range(len(u) + 1)
        )
        derivative = mp.fsum(terms) / step ** len(u)
    return mp.log(derivative) + mp.fsum(mp.log(-slope) for slope in slopes)


def rotated_cdf(name, theta, u):
    """Use inclusion and exclusion. Equal values are grouped, so that many variables are cheap."""
    values = sorted(set(u))
    counts, t = [u.count(a) for a in values], [phi(name, theta, 1 - a) for a in values]
    return mp.fsum(
        (-1) ** sum(taken)
        * math.prod(map(math.comb, counts, taken))
        * psi(name, theta, mp.fdot(taken, t))
        for taken in itertools.product(*(range(n + 1) for n in counts))
    )


def kendall_function(name, theta, u):
    """Return P(C(U) ≤ C(u)), which is the sum of the first d terms of a Taylor series of ψ."""
    with mp.workdps(150):
        t = mp.fsum(phi(name, mp.mpf(theta), mp.mpf(a)) for a in u)
        terms = mp.taylor(lambda z: psi(name, mp.mpf(theta), t * (1 - z)), 0, len(u) - 1)
        return float(mp.fsum(terms))


def with_gradient(fn, name, theta, u, digits=220):
    """Return the value of `fn` and its derivative in θ, as floats.

    Both are taken just above θ, because two generators are singular at independence.
    """
    with mp.workdps(digits):
        step, u = mp.mpf(10) ** -40, [mp.mpf(float(a)) for a in u]
        here, there = (fn(name, mp.mpf(float(theta)) + k * step, u) for k in (1e-20, 1))
        return float(here), float((there - here) / step)
