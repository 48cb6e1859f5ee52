"""What `auto` tries first. If that would cost more than a solve, the solver takes over."""

from indexer.walks import DEFAULT_ALPHA
from queries.job import Job
from queries.request import DEFAULT_RELATIVE_STDERR

_SMALL = 2**16  # the work of a sweep below which solving outright is as quick as sampling
_LONG_WALKS = 1e-3  # the α below which a few walks cost as much as a solve
_SHORT_WALKS = 0.05  # the α from which endpoints are cheap enough to prove a guarantee


def choose(job: Job) -> str:
    options, graph, forests = job.options, job.index.graph, job.index.forests
    alpha, k = options.alpha, job.trim.k
    if options.tolerance or job.sweep < _SMALL:
        return "solver"
    if options.epsilon:
        return "fora+" if job.divisors is None and alpha >= _SHORT_WALKS else "solver"
    if k is None or k > job.n // 32:
        return "solver"
    if job.divisors is not None or not graph.directed:
        if forests.is_warm(alpha):
            return "stackindex"
        forests.want(alpha)
    if job.divisors is not None or alpha < _LONG_WALKS:
        return "solver"
    return "fora+" if alpha == DEFAULT_ALPHA else "fora"


def tolerance_for(job: Job) -> float:
    """The tolerance at which the solver stands in for an estimate."""
    if job.sweep < _SMALL:
        return 1e-9
    # A hundred times the error that is allowed to a score of 1/n, shared among all nodes.
    return min((job.options.relative_stderr or DEFAULT_RELATIVE_STDERR) * 100 / job.n, 1e-4) / (
        1 if job.divisors is None else 100
    )
