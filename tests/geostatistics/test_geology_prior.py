import gstools
import numpy as np
import pytest
from scipy import stats
from scipy.spatial import distance

from stopewatch import SiteError, load_site
from stopewatch.enkf import ensemble
from stopewatch.geostatistics import conditional, prior, random_fields
from stopewatch.geostatistics.variogram import Experimental, complete, principal_axes
from stopewatch.grid import Lattice
from stopewatch.record.folder import DataFolder
from stopewatch.record.site_check import check_fit
from stopewatch.settings.site_file import StructureSettings
from stopewatch.simulation.picks import write_example_site

NOTHING = np.empty(0, dtype=int), np.empty(0)


def given(nugget, *structures):
    return complete([StructureSettings(**each) for each in structures], nugget, 1.0, None)


def logged_site(folder, extra=""):
    """Forty holes through a skewed domain above, and a quieter and faster one below."""
    extra = f'[ensemble]\nspacing = 20.0\n[[logs]]\nfile = "logs.csv"\n{extra}'
    path = write_example_site(folder, shape=(31, 27, 29), extra=extra)
    layers = "layers = [{top = -800, vp = 5500, vs = 3200}, {top = -1130, vp = 6200, vs = 3600}]"
    path.write_text(path.read_text().replace("vp = 5800.0\nvs = 3350.0", layers))
    holes = np.random.default_rng(1).choice(31 * 27, 40, replace=False)
    x, y = (np.repeat(each, 29) for each in np.divmod(holes, 27))
    places = [2000, 5000, -1400] + 20.0 * np.c_[x, y, np.tile(np.arange(29), 40)]
    model, noise = (
        gstools.Spherical(dim=3, len_scale=100, var=0.8),
        np.random.default_rng(2).normal(size=1160),
    )
    scores = np.linalg.cholesky(model.covariance(distance.cdist(places, places)) + 0.2 * np.eye(1160)) @ noise
    vp = np.where(
        places[:, 2] > -1130, 5500 * (1.04 - 0.04 * np.exp(0.6 * scores)), 6300 * (1 + 0.01 * scores)
    )
    np.savetxt(folder / "logs.csv", np.c_[places, vp], "%.3f", ",", header="x,y,z,vp", comments="")
    return path, places, vp


@pytest.fixture(scope="module")
def drawn(tmp_path_factory):
    path, places, vp = logged_site(tmp_path_factory.mktemp("logged"))
    site = load_site(path)
    rock = ensemble.prior(site, np.random.default_rng(0)).rock
    return site, rock.mean[0, :, None] + rock.deviations[0], places, vp


def test_every_member_honours_the_logs(drawn):
    site, fields, places, vp = drawn
    members = (site.velocity[0].reshape(-1, 1) * np.exp(fields)).reshape(*site.layout.grid.shape, -1)
    at_logs = members[*np.rint(site.layout.grid.to_local(places) / 20).astype(int).T]
    assert np.abs(at_logs - vp[:, None]).max() < 0.1


def test_each_domain_has_its_logs_histogram_and_variogram(drawn):
    site, fields, _, _ = drawn
    domains, edges = prior.study(site).domains, np.array([10, 25, 45, 65, 90, 130])
    for domain in domains:
        assert stats.ks_2samp(fields[domain.nodes].ravel(), domain.values).statistic < 0.03
        logs = gstools.vario_estimate(site.layout.lattice.positions(domain.logged).T, domain.values, edges)[1]
        some = np.random.default_rng(0).choice(domain.nodes, 1500, replace=False)
        members = gstools.vario_estimate(site.layout.lattice.positions(some).T, fields[some, :12].T, edges)[1]
        np.testing.assert_allclose(members, logs, rtol=0.2)
    upper, lower = (fields[domain.nodes].ravel() for domain in domains)
    assert stats.skew(upper) < -1 < -0.4 < stats.skew(lower)
    assert upper.std() > 2 * lower.std()


@pytest.mark.parametrize(
    ("name", "theirs"),
    [
        ("spherical", gstools.Spherical(dim=3, len_scale=8, var=0.7)),
        ("exponential", gstools.Exponential(dim=3, len_scale=8 / 3, var=0.7)),
        ("gaussian", gstools.Gaussian(dim=3, len_scale=8, var=0.7, rescale=np.sqrt(3))),
    ],
)
def test_members_have_the_mean_and_variance_of_simple_kriging(name, theirs):
    lattice, rng = Lattice(1.0, (12, 9, 7)), np.random.default_rng(3)
    nodes, logged, scores = np.arange(lattice.size), rng.choice(lattice.size, 25, False), rng.normal(size=25)
    fields = conditional.draw(
        lattice, nodes, given(0.3, {"model": name, "range": 8}), (logged, scores), 200, rng
    )
    theirs.nugget = 0.3
    kriging = gstools.krige.Simple(theirs, lattice.positions(logged).T, scores, exact=True)
    mean, variance = kriging(lattice.positions(nodes).T)
    np.testing.assert_allclose(fields.mean(axis=1), mean, atol=0.01)
    assert fields.var(axis=1, ddof=1).mean() == pytest.approx(variance.mean(), rel=0.04)


def test_a_nested_anisotropic_variogram_is_reproduced_and_fitted_back():
    lattice, long = Lattice(1.0, (40, 36, 30)), {"model": "spherical", "angles": (90, 0, 0)}
    short = {"model": "exponential", "sill": 0.2, "range": 3}
    variogram = given(0.1, long | {"range": 12, "ratios": (0.5, 0.25)}, short)
    fields = conditional.draw(
        lattice, np.arange(lattice.size), variogram, NOTHING, 30, np.random.default_rng(0)
    )
    lags = np.arange(1.0, 13)
    for axis, reach in zip("xyz", (12, 6, 3), strict=True):
        found = np.mean(
            [gstools.vario_estimate_axis(f.reshape(lattice.shape), axis) for f in fields.T], axis=0
        )
        parts = (
            gstools.Spherical(len_scale=reach, var=0.7),
            gstools.Exponential(len_scale=1, var=0.2, nugget=0.1),
        )
        np.testing.assert_allclose(
            found[1:13] * 30 / 29, sum(part.variogram(lags) for part in parts), rtol=0.04
        )

    nodes = lattice.near(lattice.extent / 2, 14)
    data = Experimental.of(lattice.positions(nodes), fields[nodes, 0], 1.0, principal_axes((90, 0, 0)))
    fitted = complete([StructureSettings(**long, ratios="fit"), StructureSettings(**short)], None, 1.0, data)
    np.testing.assert_allclose(fitted.structures[0].ranges, [12, 6, 3], rtol=0.3)


def test_angles_are_azimuth_and_dip():
    axes = principal_axes((90, -30, 0))
    np.testing.assert_allclose(axes[:2], [[np.sqrt(0.75), 0, -0.5], [0, -1, 0]], atol=1e-12)
    np.testing.assert_allclose(axes @ axes.T, np.eye(3), atol=1e-12)


def test_a_site_with_no_geology_draws_from_the_prior_table_alone(site):
    plain = 0.025 * random_fields.simulate(
        site.layout.lattice, "spherical", 120.0, 40, np.random.default_rng(1)
    )
    np.testing.assert_array_equal(ensemble.prior(site, np.random.default_rng(1)).rock.deviations[0], plain)


def test_a_node_takes_the_mean_slowness_of_its_samples_and_a_void_has_none(tmp_path):
    void = "box = {min = [2090, 5090, -1110], max = [2110, 5110, -1090]}\nvp = 900\nvs = 500"
    extra = f'[ensemble]\nspacing = 20.0\n[[logs]]\nfile = "l.csv"\n[[solids]]\nname = "v"\n{void}'
    (tmp_path / "l.csv").write_text(
        "x,y,z,vp\n2100,5100,-1203,4000\n2100,5100,-1197,6000\n2100,5100,-1199,400\n2100,5100,-1100,5000"
    )
    [domain] = prior.study(load_site(write_example_site(tmp_path, extra=extra))).domains
    np.testing.assert_allclose(5800 * np.exp(domain.values), [4800])


def test_a_changed_log_no_longer_fits_the_stored_model(tmp_path):
    path = write_example_site(tmp_path, extra='[[logs]]\nfile = "logs.csv"')
    (tmp_path / "logs.csv").write_text("x,y,z,vp\n2100,5100,-1100,5900\n")
    folder = DataFolder(tmp_path / "data", create=True)
    check_fit(folder, load_site(path))
    folder.checkpoint.touch()
    with (tmp_path / "logs.csv").open("a") as file:
        file.write("2100,5100,-1200,6000\n")
    with pytest.raises(SiteError, match="logs' and domains' checksum"):
        check_fit(folder, load_site(path))
