"""The plots, by reading back what they drew."""

import itertools
import subprocess
import sys

import cases
import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import bump, theta
from PIL import Image

import nfjax as nf
from nfjax.curves.branch import wrap_branch
from nfjax.curves.no_condition import NoCondition
from nfjax.curves.point import Bifurcation, BranchData, Point, Setting
from nfjax.equations.unknowns import pack
from nfjax.solutions.results import unwrap


@pytest.fixture(autouse=True)
def drawn():
    """Render every figure, so that a bad label or layout warns, and then close it."""
    yield
    try:
        for number in plt.get_fignums():
            plt.figure(number).canvas.draw()
    finally:
        plt.close("all")


@pytest.fixture(scope="module")
def network():
    return nf.simulate_network(theta(), bump, 8.0, neurons=64, progress=False)


def made_up(model, z):
    """A trajectory with known values at times 0, 1, 2, ..., which costs no compilation."""
    points = round(z.shape[-1] ** (1 / model.domain.dim))
    return nf.Trajectory(model, np.arange(len(z), dtype=float), z, points, None, None)


def on_torus():
    model = theta(domain=nf.Torus([2.0, 4.0]))
    x, y = model.domain.grid(8)
    return made_up(model, (np.arange(7)[:, None, None] + x + 2 * y) / 20 + 0j)


def picture(ax):
    """The centre of each cell of a colour plot, and its value."""
    (mesh,) = ax.collections
    corners = np.asarray(mesh.get_coordinates())
    centres = (corners[1:, 1:] + corners[:-1, :-1]) / 2
    return centres[..., 0], centres[..., 1], mesh.get_array()


def lines(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.get_lines()}


def test_importing_nfjax_does_not_import_matplotlib():
    code = "import sys, nfjax; nfjax.plot.orbit; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_orbit_shows_phase_and_modulus_over_one_period(coarse):
    phase, modulus = nf.plot.orbit(coarse)
    t, x, values = picture(phase)
    np.testing.assert_allclose(t[0, [0, -1]], [0, coarse.period], atol=1e-12)
    np.testing.assert_allclose(x[:, 0], coarse.x, atol=1e-12)
    z = picture(modulus)[2] * np.exp(1j * values)
    np.testing.assert_allclose(z.T, coarse.z(t[0])[:, 0], atol=1e-9)
    # The two ends of the phase's scale are the same angle, and must be the same colour.
    ends = phase.collections[0].to_rgba(np.array([-np.pi, np.pi]))
    np.testing.assert_allclose(*ends, atol=0.02)
    assert (phase.get_xlabel(), phase.get_ylabel()) == ("time $t$", "position $x$")


def test_each_population_has_a_row_and_ax_is_used():
    z = np.array([0.2j, -0.7j])[:, None] * np.ones((3, 2, 8))
    trajectory = made_up(cases.two_populations(), z)
    means = [[picture(ax)[2].mean() for ax in row] for row in nf.plot.orbit(trajectory)]
    np.testing.assert_allclose(means, [[np.pi / 2, 0.2], [-np.pi / 2, 0.7]])
    own = plt.subplots()[1]
    assert nf.plot.orbit(trajectory, "voltage", population=1, ax=own) is own
    np.testing.assert_allclose(picture(own)[2], -1.4 / 1.49)
    with pytest.raises(ValueError, match="2 × 1 panel"):
        nf.plot.orbit(trajectory, ax=own)


def test_one_point_gives_time_series_that_break_where_the_phase_wraps():
    z = 0.5 * np.exp(1j * np.arange(6.0)[:, None, None] * np.array([[1.0], [0.1]]))
    drawn = lines(nf.plot.orbit(made_up(cases.gamma_rhythm(), z), "phase"))
    wrapped = [0, 1, 2, 3, np.nan, 4 - 2 * np.pi, 5 - 2 * np.pi]
    np.testing.assert_allclose(drawn["population 0"][1], wrapped)
    np.testing.assert_allclose(drawn["population 1"], [np.arange(6), 0.1 * np.arange(6)])


def test_torus_snapshots_keep_their_labels_apart():
    run = nf.simulate(cases.torus(), cases.spot, 1.2345e-3, points=8)
    axes = nf.plot.orbit(run, t=np.linspace(0, 1.2345e-3, 7))
    axes[0, 0].figure.draw_without_rendering()
    boxes = [ax.get_tightbbox() for ax in axes[0, 0].figure.axes]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert nf.Torus().describe(8) == "8 × 8 points"


def test_torus_snapshots_have_x_across_and_share_a_scale():
    axes = nf.plot.orbit(on_torus(), "modulus", t=[1.1, 4.9])
    for ax, t in zip(axes, (1, 5), strict=True):
        x, y, values = picture(ax)
        np.testing.assert_allclose(values, (t + x + 2 * y) / 20)
        assert ax.get_title() == f"$t$ = {t}"
    assert axes[0].collections[0].get_clim() == axes[1].collections[0].get_clim()


def test_animation_runs_through_the_frames(tmp_path):
    ax = plt.subplots(figsize=(3, 3))[1]
    nf.plot.animate(on_torus(), "modulus", frames=3, ax=ax).save(tmp_path / "a.gif", "pillow")
    with Image.open(tmp_path / "a.gif") as film:
        assert film.n_frames == 3
    x, y, values = picture(ax)
    np.testing.assert_allclose(values, (6 + x + 2 * y) / 20)


def test_steady_state_profiles(steady_bump):
    phase, modulus = (ax.get_lines()[0].get_xydata() for ax in nf.plot.steady_state(steady_bump))
    phase = phase[~np.isnan(phase[:, 0])]
    np.testing.assert_allclose(modulus[:, 0], steady_bump.x)
    np.testing.assert_allclose(modulus[:, 1] * np.exp(1j * phase[:, 1]), steady_bump.z()[0])


def test_raster_has_a_dot_for_each_spike_of_the_neurons_shown(network):
    times, fired = network.spikes()
    (dots,) = lines(nf.plot.raster(network)).values()
    np.testing.assert_allclose(dots, [times, 2 * np.pi * fired / 64])
    (dots,) = lines(nf.plot.raster(network, neurons=16)).values()
    assert 0 < len(set(dots[1])) <= 16 < len(set(fired))


def test_rates_overlay_field_and_network(coarse, network):
    drawn = lines(nf.plot.rates(coarse, network, since=4.0))
    times, fired = network.spikes()
    counted = np.bincount(fired[times > 4], minlength=64) / 4
    np.testing.assert_allclose(drawn["network"], [network.x, counted], atol=1e-12)
    # The mean rate of the alternating bumps, from a separate NumPy solver.
    assert drawn["field"][1].mean() == pytest.approx(0.09598317, rel=1e-3)


@pytest.mark.parametrize("period", [2.0, None])
def test_spectrum_shows_multipliers_or_eigenvalues(period):
    discrete, essential = np.array([0.1 + 1j, 0.1 - 1j]), np.array([-1 + 0.5j, -1 - 0.5j])
    spectrum = nf.Spectrum(discrete, essential, np.zeros(1, complex), 0.6, period, 0.0, True, 8)
    drawn = {name: x + 1j * y for name, (x, y) in lines(nf.plot.spectrum(spectrum)).items()}
    for name, exponents in {"discrete": discrete, "essential": essential, "trivial": 0}.items():
        np.testing.assert_allclose(drawn[name], np.exp(2 * exponents) if period else exponents)
    limit = drawn["search limit"]
    np.testing.assert_allclose(abs(limit) if period else np.exp(limit.real), 0.6)


def styled(ax, style):
    return [line.get_xydata() for line in ax.get_lines() if line.get_linestyle() == style]


def test_branch_changes_style_exactly_at_its_events(coarse):
    # Parameter, period, the leading log multiplier and whether it is certain.
    rows = [(1, 2, -1, True), (2, 3, -1, True), (2, 5, 1, True), (1, 6, 1, True), (0, 7, 1, False)]
    *points, fold = (
        Point(
            pack(np.zeros(0), np.log(T), p),
            None,
            unwrap(coarse).resolution,
            logs=np.array([log]),
            certain=sure,
        )
        for p, T, log, sure in [*rows, (3, 4, 0, False)]
    )
    setting = Setting(coarse.model, "eta0", (), 1e-6, 1.0, 1.0, 1.0, NoCondition())
    ends = (nf.End("bound", ""),) * 2
    branch = wrap_branch(BranchData(points, ((2, Bifurcation("fold", fold)),), ends, setting, 0))
    ax = nf.plot.branch(branch)
    np.testing.assert_allclose(styled(ax, "-"), [[(1, 2), (2, 3), (3, 4)]])
    np.testing.assert_allclose(styled(ax, "--"), [[(3, 4), (2, 5), (1, 6)]])
    np.testing.assert_allclose(styled(ax, ":"), [[(1, 6), (0, 7)]])
    np.testing.assert_allclose(lines(ax)["fold"], [[3], [4]])
    nf.plot.branch(branch, ax=ax)
    assert len({line.get_color() for line in ax.get_lines() if line.get_linestyle() == "-"}) == 2
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert names == ["stable", "unstable", "stability unknown", "fold"]


@pytest.mark.slow
def test_the_extremes_of_an_orbit_meet_the_steady_state_at_the_hopf_point(gamma_orbit):
    def extreme_rates(orbit):
        rates = orbit.firing_rate(orbit.period * np.arange(64) / 64).mean(axis=(1, 2))
        return rates.min(), rates.max()

    path, options = "populations.0.eta", {"stability": False, "progress": False, "tol": 1e-4}
    orbits = nf.continue_branch(gamma_orbit, path, bounds=(0.0, 5.0), **options)
    ax = nf.plot.branch(orbits, extreme_rates)
    assert ax.get_ylabel() == "extreme rates" and len(styled(ax, ":")) == 2
    (hopf,) = orbits.events
    state = nf.find_steady_state(orbits.model.replace({path: hopf.parameter}), orbits[0].z(0.0))
    rate = state.firing_rate().mean()
    np.testing.assert_allclose(lines(ax)["Hopf"][1], [rate, rate], rtol=1e-4)
    steady = nf.continue_branch(state, path, bounds=(hopf.parameter, 5.0), **options)
    (curve,) = styled(nf.plot.branch(steady), ":")
    np.testing.assert_allclose(curve[0], [hopf.parameter, rate], rtol=1e-4)


def made_up_sweep(orbit, parameters, periods):
    coefficients = np.broadcast_to(orbit.coefficients, periods.shape + orbit.coefficients.shape)
    return nf.Sweep(
        parameters, np.isfinite(periods), True, unwrap(orbit), coefficients, periods, 0 * periods
    )


def test_sweep_of_one_parameter_is_a_sorted_line_with_gaps(coarse):
    result = made_up_sweep(coarse, {"eta0": np.array([-1.0, -3, -2])}, np.array([4, 6, np.nan]))
    ax = nf.plot.sweep(result)
    np.testing.assert_array_equal(ax.get_lines()[0].get_xydata().T, [[-3, -2, -1], [6, np.nan, 4]])
    assert lines(ax)["not converged"][0].tolist() == [-2]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("eta0", "period")
    ax = nf.plot.sweep(result, lambda orbit: (orbit.model.eta0, 2 * orbit.period))
    curves = [line.get_ydata() for line in ax.get_lines()[:2]]
    np.testing.assert_array_equal(curves, [[-3, np.nan, -1], [12, np.nan, 8]])


def test_sweep_of_two_parameters_is_a_map_with_failures_masked(coarse):
    grid = {"eta0": np.array([3.0, 2.0, 1.0]), "kappa": np.array([10.0, 20.0])}
    periods = grid["eta0"][:, None] + grid["kappa"]
    periods[0, 1] = np.nan
    x, y, values = picture(nf.plot.sweep(made_up_sweep(coarse, grid, periods)))
    np.testing.assert_array_equal(values.mask, (x == 3) & (y == 20))
    np.testing.assert_array_equal(values.compressed(), (x + y)[~values.mask])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda t: nf.plot.orbit(t, "phaze"), ValueError, "Did you mean 'phase'"),
        (lambda t: nf.plot.orbit(t, population=1), ValueError, "population = 1 is beyond"),
        (lambda t: nf.plot.orbit(t, t=[2, 1]), ValueError, "increasing"),
        (lambda t: nf.plot.orbit(t, t=9), ValueError, "within the trajectory"),
        (lambda t: nf.plot.orbit(t, ax="left"), TypeError, "Matplotlib axes"),
        (lambda t: nf.plot.orbit(t.z), TypeError, "needs an Orbit or a Trajectory"),
        (nf.plot.steady_state, TypeError, "needs a SteadyState"),
        (nf.plot.raster, TypeError, "simulate_network"),
        (nf.plot.spectrum, TypeError, "floquet"),
        (nf.plot.branch, TypeError, "continue_branch"),
        (lambda t: nf.plot.rates(), TypeError, "plot.rates needs"),
    ],
)
def test_bad_arguments_leave_no_empty_figure(call, error, message):
    with pytest.raises(error, match=message):
        call(on_torus())
    assert not plt.get_fignums()


def test_orbits_and_steady_states_share_a_measure(coarse, steady_bump):
    options = {"stability": False, "progress": False, "points": 256}
    steady = nf.continue_branch(steady_bump, "eta0", bounds=(-2.0, -1.99), **options)
    orbits = nf.continue_branch(
        coarse, "eta0", bounds=(-0.7, -0.699), harmonics=10, steps=64, **options
    )
    ax = nf.plot.branch(orbits, ax=nf.plot.branch(steady))
    assert ax.get_ylabel() == "mean firing rate"
    assert np.ravel(ax.get_lines()[-1].get_ydata())[0] == pytest.approx(0.095983, abs=1e-4)
    with pytest.raises(ValueError, match="show periods"):
        nf.plot.branch(steady, ax=nf.plot.branch(orbits))


def test_a_colour_map_and_limits():
    (mesh,) = nf.plot.orbit(on_torus(), "modulus", t=1, cmap="magma", vmax=0.3).collections
    assert mesh.get_cmap().name == "magma" and mesh.get_clim() == (0.05, 0.3)
    series = made_up(cases.gamma_rhythm(), np.zeros((3, 2, 1), complex))
    assert nf.plot.orbit(series, "modulus", vmin=-1, vmax=2).get_ylim() == (-1, 2)
    with pytest.raises(ValueError, match="in that order"):
        nf.plot.orbit(series, "modulus", vmin=2, vmax=1)


def test_a_power_spectrum_has_a_line_and_a_band_for_each_population():
    power = np.arange(1.0, 13.0).reshape(3, 2, 2)
    ax = nf.plot.power_spectrum([0.0, 0.1, 0.2], power, label="model")
    np.testing.assert_allclose(lines(ax)["model, population 1"], [[0, 0.1, 0.2], [3.5, 7.5, 11.5]])
    assert ax.get_yscale() == "log" and len(ax.collections) == 2
    with pytest.raises(ValueError, match="along its first axis"):
        nf.plot.power_spectrum([0.0, 0.1], power)


def test_connectivity_is_scaled_without_the_diagonal():
    covariance = np.array([[4.0, -1.0], [-1.0, 1.0]])
    (image,) = nf.plot.connectivity(
        np.kron(np.eye(2), covariance).reshape(2, 2, 2, 2), population=1, normalise=True
    ).images
    np.testing.assert_allclose(image.get_array(), [[1, -0.5], [-0.5, 1]])
    assert image.get_clim() == (-0.5, 0.5) and image.colorbar.extend == "max"
    ax = nf.plot.connectivity(np.kron(np.eye(2), covariance).reshape(2, 2, 2, 2), vmax=4)
    assert ax.images[0].get_clim() == (-4, 4) and list(ax.get_xticks()) == [0.5, 2.5]
    (image,) = nf.plot.connectivity(nf.MatrixKernel([[3.0, 1.0], [2.0, 0.0]]), vmax=5).images
    assert image.get_array()[1, 0] == 2 and image.get_clim() == (0, 5)
    with pytest.raises(ValueError, match="square matrix"):
        nf.plot.connectivity(np.ones((2, 3)))


@pytest.mark.parametrize("layout", [None, "constrained"])
@pytest.mark.parametrize("fills_axes", [False, True])
def test_a_legend_covers_no_data_at_a_columns_width(layout, fills_axes):
    t = np.arange(200.0)[:, None, None]
    z = (0.5 + 0.4 * np.sin(t / 3 + np.array([[0], [2]])) * fills_axes) * np.exp(
        -t / 40 * (not fills_axes)
    )
    figure, ax = plt.subplots(figsize=(3.3, 2.5), layout=layout)
    nf.plot.orbit(made_up(cases.gamma_rhythm(), z + 0j), "modulus", ax=ax)
    figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    for line in ax.get_lines():
        assert not line.get_transform().transform_path(line.get_path()).intersects_bbox(box, False)
    assert box.overlaps(ax.get_window_extent()) != fills_axes
    assert all(figure.bbox.contains(*corner) for corner in box.corners())
