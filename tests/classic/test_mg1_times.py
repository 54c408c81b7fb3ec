import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from qlib import (
    GIM1,
    MG1,
    MM1,
    AccuracyWarning,
    Deterministic,
    ModelError,
    OrderedForkJoin,
    PhaseType,
)
from qlib.laws.matrix_exponential import MatrixExponential
from tests.classic.exact_mg1 import atoms, exact, histogram, times, triangle

TINY = 2.0**-17


def erlang_cdf(load, t):
    """Erlang's formula for the wait in M/D/1 with unit service. It needs many digits."""
    x = [mpmath.mpf(load) * (k - mpmath.mpf(t)) for k in range(int(mpmath.floor(t)) + 1)]
    terms = (mpmath.exp(-y) * y**k / mpmath.factorial(k) for k, y in enumerate(x))
    return (1 - mpmath.mpf(load)) * sum(terms)


@pytest.mark.parametrize("load", [0.001, 0.7, 0.999])
def test_fixed_service_on_and_off_the_kinks(load):
    queue = OrderedForkJoin(load, [Deterministic(0.25), Deterministic(0.75)])
    t = np.array([0, 0.5, 0.9999, 1, 1.0001, 1.5, 2, 3, 7.3, 40])
    with mpmath.workdps(250):
        sf = [float(1 - erlang_cdf(load, x)) for x in t]
        pdf = [float(load * (erlang_cdf(load, x) - erlang_cdf(load, x - 1))) for x in t[5:]]
    assert_allclose(queue.workload(0).sf(t), sf, rtol=1e-7)
    assert_allclose(queue.response_time().sf(t + 1), sf, rtol=1e-7)
    assert_allclose(queue.workload(0).pdf(t[5:]), pdf, rtol=1e-6)
    assert queue.response_time().ppf((1 - load) / 2) == 1


@pytest.mark.parametrize("load", [1e-6, 0.5, 1 - 2.0**-20])
@pytest.mark.parametrize(
    ("family", "unit"),
    [(stats.expon, 2.0**30), (stats.weibull_min, 2.0**-30)],
    ids=["closed form", "tabulated"],
)
def test_exponential_service_far_into_the_tail(load, unit, family):
    service = family(*[1] * family.numargs, scale=unit)
    queue = OrderedForkJoin(load / unit, [service])
    exact = stats.expon(scale=unit / (1 - load))
    t = exact.isf([1, 0.9, 0.1, 1e-9, 1e-100])
    assert_allclose(queue.workload(0).sf(t), load * exact.sf(t), rtol=1e-8)
    assert_allclose(queue.workload(0).pdf(t), load * exact.pdf(t), rtol=1e-8)
    assert_allclose(queue.workload(0).cdf(t), 1 - load + load * exact.cdf(t), rtol=1e-8)
    for method in "pdf", "cdf", "sf":
        assert_allclose(getattr(queue.response_time(), method)(t), getattr(exact, method)(t), 1e-8)


def test_nearly_equal_stages_against_a_phase_type_law():
    means = np.array([0.3, 0.3 + 1e-12, 0.3, 0.01])
    load, ladder = 0.9 * means.sum(), means / means.sum()
    rates = np.diag(1 / means[:-1], 1)
    rates[-1] += load * ladder / means[-1]
    exact = MatrixExponential(ladder, rates, [0, 0, 0, (1 - load) / means[-1]])
    law = OrderedForkJoin(0.9, [stats.expon(scale=mean) for mean in means]).workload(0)
    t = np.geomspace(1e-4, 500, 12)
    assert_allclose(law.sf(t), load * exact.sf(t), rtol=1e-8)
    assert_allclose(law.moment(5), load * exact.moment(5), rtol=1e-12)


def test_discrete_service_against_a_thinned_queue():
    # Customers with no work change no workload.
    queue = OrderedForkJoin(2.0, [stats.bernoulli(0.25)])
    t = np.array([0.3, 1, 2.5, 20])
    with mpmath.workdps(60):
        wait, earlier = (np.array([float(1 - erlang_cdf(0.5, x)) for x in t - d]) for d in (0, 1))
    assert_allclose(queue.workload(0).sf(t), wait, rtol=1e-8)
    assert_allclose(queue.response_time().sf(t), 0.75 * wait + 0.25 * earlier, rtol=1e-8)
    assert_allclose(queue.workload(0).pdf(0), 0.25)


@pytest.mark.parametrize("index", [1.5, 3.5])
def test_heavy_tail_against_high_precision_inversion(index):
    rate = 0.6 * (index - 1)

    def tail(s):
        return (1 - 0.4 / (1 - rate * mpmath.exp(s) * mpmath.expint(index, s))) / s

    t = [0.5, 20, 500]
    with mpmath.workdps(20):
        exact = [float(mpmath.invertlaplace(tail, x, method="cohen")) for x in t]
    assert_allclose(OrderedForkJoin(rate, [stats.lomax(index)]).workload(0).sf(t), exact, rtol=1e-6)


@pytest.mark.parametrize(("index", "t"), [(3.5, 1e28), (1.05, 1e40)])
def test_a_heavy_tail_warns_when_it_is_out_of_reach(index, t):
    with pytest.warns(AccuracyWarning):
        OrderedForkJoin(0.01, [stats.lomax(index)]).workload(0).sf(t)


@pytest.mark.parametrize(
    ("increments", "density"),
    [
        ([stats.uniform(1, 2)], 0.5),
        ([stats.gamma(0.5), stats.gamma(0.5, scale=4)], 0.5),
        ([stats.expon(), stats.bernoulli(0.25)], 0.75),
        ([stats.gamma(0.5)], np.inf),
        ([stats.exponweib(2, 0.7)], 0),
        ([stats.exponweib(2, 0.5, scale=0.5)], 2),
        ([stats.beta(0.5, 1), stats.beta(0.5, 1)], np.pi / 4),
        ([stats.expon(), stats.uniform()], 0),
    ],
)
def test_density_at_the_shortest_response(increments, density):
    queue = OrderedForkJoin(0.1, increments)
    law = queue.response_time()
    assert_allclose(law.pdf(law.support()[0]), (1 - queue.loads[0]) * density)


def test_the_density_of_a_fixed_service_is_accurate_beside_its_kinks():
    t = np.array([1.9998, 2.0002, 2.9998])
    with mpmath.workdps(50):
        exact = [float(0.6 * (erlang_cdf(0.6, x) - erlang_cdf(0.6, x - 1))) for x in t]
    assert_allclose(OrderedForkJoin(0.6, [Deterministic(1)]).workload(0).pdf(t), exact, rtol=1e-8)


def test_a_histogram_in_very_light_traffic():
    # At most one other customer is present, so the wait is one residual service.
    service = stats.rv_histogram(([1, 0, 3], [0, 0.5, 1.5, 2]), density=False)
    queue = OrderedForkJoin(1e-10, [service])
    area = np.array([0.75 + 0.1875, 0.1875, 0.1875 / 4])
    assert_allclose(queue.workload(0).sf([0.5, 1.5, 1.75]), 1e-10 * area, rtol=1e-7)
    assert_allclose(queue.response_time().ppf([0.1, 0.85]), [0.2, 1.9], rtol=1e-7)
    assert_allclose(queue.response_time().pdf([0.4999, 1.5001, 1.9999]), [0.5, 1.5, 1.5], rtol=1e-7)


def test_uniform_service_has_a_closed_form_up_to_its_jump():
    # Below 1, the wait's transform acts as (1 - load) s**2 / (s**2 - s + 1), and the response
    # density is the wait's cdf.
    t = np.array([0.01, 0.5, 0.999])
    w = np.sqrt(3) / 2
    exact = np.exp(t / 2) * (np.cos(w * t) + np.sin(w * t) / (2 * w)) / 2
    assert_allclose(OrderedForkJoin(1, [stats.uniform()]).response_time().pdf(t), exact, rtol=1e-9)


def test_a_power_tail_on_the_lattice():
    queue = OrderedForkJoin(0.25, [stats.zipf(2.5)])
    spare = 1 - queue.loads[0]
    with mpmath.workdps(30):
        for s in 1e-7, 1e-4, 0.5:
            service = mpmath.polylog(2.5, mpmath.exp(-s)).real / mpmath.zeta(2.5)
            exact = float(spare * s / (s - (1 - service) / 4))
            assert queue.workload_lst([s]) == pytest.approx(exact, rel=1e-10)
            assert queue.workload(0).lst(s) == pytest.approx(exact, rel=1e-10)
    # No service is shorter than 1, so until then the workload's cdf grows exponentially.
    assert queue.workload(0).cdf(0.5) == pytest.approx(spare * np.exp(0.125), rel=1e-9)
    assert queue.response_time().median() == 2


@pytest.mark.parametrize(
    ("service", "sixth"),
    [(stats.lognorm(1), np.exp(18)), (stats.exponweib(1, 0.25), float(mpmath.factorial(24)))],
)
def test_moments_that_scipy_has_no_formula_for(service, sixth):
    wait = OrderedForkJoin(1e-30, [service]).workload(0)
    assert wait.moment(5) == pytest.approx(1e-30 * sixth / 6, rel=1e-10, abs=0)


@pytest.mark.parametrize(
    ("increments", "transform", "bends"),
    [
        ([stats.uniform()], histogram([0, 1], [1]), [1, 2]),
        ([stats.triang(0.25)], triangle(0.25), [0.25, 1]),
        ([stats.uniform(0, TINY), Deterministic(1)], histogram([1, 1 + TINY], [1]), [2, 3]),
        (
            [stats.uniform(), stats.uniform(0, TINY)],
            times(histogram([0, 1], [1]), histogram([0, TINY], [1])),
            [1],
        ),
        (
            [stats.bernoulli(0.25), stats.uniform(0, 0.5)],
            times(atoms([0, 1], [3, 1]), histogram([0, 0.5], [1])),
            [1, 1.5],
        ),
    ],
    ids=["uniform", "triangle", "fixed and tiny", "uniform and tiny", "lattice and uniform"],
)
def test_times_beside_their_bends(increments, transform, bends):
    queue, x = OrderedForkJoin(0.6, increments), np.add.outer(bends, [-1e-4, TINY / 2]).ravel()
    for served, law in enumerate([queue.workload(0), queue.response_time()]):
        assert_allclose([law.sf(x), law.cdf(x), law.pdf(x)], exact(0.6, transform, x, served), 1e-8)


def test_two_lattices_add_up_to_a_third():
    pair = OrderedForkJoin(0.02, [stats.geom(0.1)] * 2).response_time()
    whole, x = MG1(0.02, stats.nbinom(2, 0.1, loc=2)).response_time(), [2, 20, 30.5, 5000]
    assert pair.mean() == pytest.approx(89 / 3)
    assert_allclose([pair.sf(x), pair.pdf(x)], [whole.sf(x), whole.pdf(x)], rtol=1e-9)


def test_a_lattice_too_long_to_list():
    # Geometric services make the wait's tail C exp(-ηt) on the lattice, and with it a response's.
    p, rate, x = 1e-4, 5e-5, np.array([1e4, 1e5, 5e5])
    with mpmath.workdps(30):

        def excess(z):
            return z + rate - rate * p / (mpmath.exp(-z) - 1 + p)

        decay = mpmath.findroot(excess, (4.9e-5, 5.1e-5))
        tail = [float(-0.5 / mpmath.diff(excess, decay) * mpmath.exp(-decay * t)) for t in x]
    queue = MG1(rate, stats.geom(p))
    assert_allclose(queue.waiting_time().sf(x), tail, rtol=1e-8)
    # Work rises past a level as often as it falls past it.
    response = queue.response_time()
    assert_allclose(rate * (response.sf(x) - tail), queue.waiting_time().pdf(x), rtol=1e-7)
    assert response.cdf(30_000) - response.cdf(30_000 - 1e-6) == pytest.approx(
        0.5 * stats.geom(p).pmf(30_000), rel=1e-4
    )


def test_two_power_tails_on_the_lattice():
    queue = OrderedForkJoin(0.1, [stats.zipf(3.5)] * 2)
    atom = (1 - queue.loads[0]) * stats.zipf(3.5).pmf(1) ** 2
    assert queue.response_time().cdf(2.5) == pytest.approx(atom * np.exp(0.05), rel=1e-9)


@pytest.mark.parametrize("service", [stats.pareto(3.5), stats.lognorm(1)])
def test_a_long_tail_keeps_its_digits(service):
    # The length's table only adds, so it is a second route to the far tail of the response time.
    length, k = MG1(0.5 / service.mean(), service).queue_length(), np.array([4000.0])
    assert length.sf(k) < 1e-9
    for kind, listed in enumerate([length.pmf(k), length.sf(k)]):
        assert_allclose(length._from_response_time(k, kind), listed, rtol=1e-8)


def test_a_long_tail_of_a_sum_is_that_of_one_big_service():
    wait, x = (
        OrderedForkJoin(0.25, [stats.lomax(3), stats.lomax(3), stats.expon()]).workload(0),
        1e12,
    )
    assert wait.sf(x) == pytest.approx(0.25 / 0.5 / x**2, rel=1e-9, abs=0)


def test_the_start_of_a_response_keeps_its_digits():
    service, t = stats.lognorm(0.5), 0.02
    exact = service.expect(lambda y: np.exp(0.5 * (t - y)), ub=t, epsabs=0)
    queue = MG1(0.5, service)
    assert_allclose(queue.response_time().cdf(t), (1 - queue.rho) * exact, rtol=1e-8)


def test_services_that_are_often_zero_only_thin_the_arrivals():
    queue, thinned, x = MG1(1, MM1(1, 2).waiting_time()), MM1(0.5, 1), np.array([0, 1e-9, 3, 100])
    wait, response = thinned.waiting_time(), thinned.response_time()
    assert_allclose(queue.waiting_time().sf(x), wait.sf(x), rtol=1e-8)
    assert_allclose(queue.response_time().pdf(x), (wait.pdf(x) + response.pdf(x)) / 2, rtol=1e-8)


def test_a_phase_type_service_agrees_with_its_mixture():
    parts = [stats.make_distribution(stats.expon)() * mean for mean in (1, 11)]
    tabulated = MG1(0.4, stats.Mixture(parts, weights=[0.9, 0.1]))
    queue, x = MG1(0.4, PhaseType([0.9, 0.1], [[-1, 0], [0, -1 / 11]])), [0, 1, 30, 2000]
    assert_allclose(tabulated.response_time().sf(x), queue.response_time().sf(x), rtol=1e-8)
    assert_allclose(tabulated.queue_length().pmf(x), queue.queue_length().pmf(x), rtol=1e-8)


def test_samples_of_the_length_in_heavy_load():
    length = MG1(0.9999, Deterministic(1)).queue_length()
    levels = length.cdf(length.rvs(6000, random_state=1))
    assert stats.kstest(levels, "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("service", lambda law: MG1(1e-9, law).response_time().sf(1)),
        ("interarrival", lambda law: GIM1(law, 1)),
        (r"increments\[1\]", lambda law: OrderedForkJoin(1e-9, [[1], law]).workload_lst([1, 1])),
    ],
)
def test_a_message_names_the_parameter(name, build):
    with pytest.raises(ModelError, match=f"^{name} must have at most"):
        build(stats.randint(0, 10**6))


def test_a_power_tail_on_the_lattice_keeps_its_digits():
    # So far out, a response is long because one service is. The next term is smaller by 1 / x.
    queue, x = MG1(0.1, stats.zipf(4)), np.array([1e4, 1e5])
    one_service = 0.1 / (1 - queue.rho) / (6 * float(mpmath.zeta(4)) * x**2)
    assert (np.abs(queue.response_time().sf(x) / one_service - 1) < 30 / x).all()


def test_the_start_of_a_sum_keeps_its_digits():
    means, x = np.linspace(0.01, 0.19, 19), [0.05, 0.2, 0.45]
    law = OrderedForkJoin(0.3, [stats.expon(scale=mean) for mean in means]).response_time()
    phases = PhaseType(np.eye(19)[0], (np.eye(19, k=1) - np.eye(19)) / means[:, None])
    assert_allclose(law.cdf(x), MG1(0.3, phases).response_time().cdf(x), rtol=1e-7)
