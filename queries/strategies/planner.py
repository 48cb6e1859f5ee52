"""What `auto` tries first. If that would cost more than a solve, the solver takes over."""

from stackppr_server.indexer.walks import DEFAULT_ALPHA
from stackppr_server.queries.job import Job
from stackppr_server.queries.strategies.estimate import (
    Estimate,
    attempt,
    estimate,
    first_work,
    next_work,
)
from stackppr_server.queries.strategies.methods import METHODS, Method
from stackppr_server.queries.strategies.solver import typical_work

SMALL = 2**16  # the work of a sweep below which solving outright is as quick as sampling
LONG_WALKS = 1e-3  # the α below which a few walks cost as much as a solve
_COSTLY = 8  # times the first attempt's work
_CLOSE = 1.5  # a shortfall that is not worth changing method for
_SHORT_WALKS = 0.05  # the α from which endpoints are cheap enough to prove a guarantee


def choose(job: Job) -> str:
    options, alpha, k = job.options, job.options.alpha, job.trim.k
    if options.tolerance or options.needs_solver or job.sweep < SMALL:
        return "solver"
    if options.epsilon:
        return "fora+" if not job.system.backward and alpha >= _SHORT_WALKS else "solver"
    if k is None or k > job.n // 32:
        return "solver"
    if job.system.backward:
        return "stackindex" if _warm(job) else "solver"
    if alpha < LONG_WALKS:
        return "stackindex" if not job.index.graph.directed and _warm(job) else "solver"
    return "fora+" if alpha == DEFAULT_ALPHA else "fora"


def _warm(job: Job) -> bool:
    """Whether this α's forests are ready. Adapting costs more than any one query gains by it."""
    forests, alpha = job.index.forests, job.options.alpha
    # At a tiny α a single forest can take minutes, and updates would have to wait for it.
    if not (warm := forests.is_warm(alpha)) and alpha >= LONG_WALKS:
        forests.want(alpha)
    return warm


def best_estimate(job: Job, name: str, method: Method) -> tuple[str, Estimate]:
    """Estimate with the chosen method, unless forests do better on the same push.

    Walks win where a graph has communities, forests where it mixes fast and α is small. No cheap
    figure tells these apart, so a query that proves costly tries both once.
    """
    most_work, work = typical_work(job) / 2, 0.0
    if name != "stackindex" and not job.index.graph.directed:
        work = min(_COSTLY * first_work(job, method), most_work)
        result = estimate(job, method, work)
        if result.shortfall > _CLOSE and _warm(job):
            rival = attempt(job, METHODS["stackindex"], work)
            if rival.shortfall < result.shortfall:
                name, method, result = "stackindex", METHODS["stackindex"], rival
        if result.shortfall <= 1:
            return name, result
        work = next_work(work, result)
    return name, estimate(job, method, most_work, work)


def tolerance(job: Job) -> float:
    """The tolerance at which the solver stands in for an estimate."""
    if job.sweep < SMALL:
        return 1e-9
    # The error allowed to a score of 1/n; from sources, where errors add up, to a hundred of them.
    error = job.options.stderr_goal / job.n
    return error if job.system.backward else min(100 * error, 1e-4)
