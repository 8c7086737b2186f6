"""Derivatives of each kind of field against finite differences."""

import numpy as np
from cases import bump, theta
from test_derivatives import check_derivatives

import nfjax as nf


def test_theta_field_with_a_profile_a_kernel_series_and_a_delay():
    profile = -2 + 0.1 * np.sin(2 * np.pi * np.arange(8) / 8)
    kernel = nf.FourierKernel(np.array([1.0, -5.0]) / (2 * np.pi))
    model = theta(profile, 0.1, kernel=kernel, synapse=nf.Delay(1.0))
    orbit = nf.find_orbit(model, bump, points=64, harmonics=8, steps=32, progress=False)
    paths = ["eta0", "gamma", "kappa", "kernel.cos", "kernel.sin.1", "synapse.tau"]
    check_derivatives(orbit, paths, second=True)


def test_two_population_field(two_population_orbit):
    paths = ["eta0", "eta_v", "epsilon", "gamma", "w_ee", "w_ei", "w_ie", "w_ii"]
    check_derivatives(two_population_orbit, paths, second=True)


def test_winfree_field(winfree_orbit):
    check_derivatives(winfree_orbit, ["omega0", "delta", "epsilon", "kernel.cos"], second=True)
