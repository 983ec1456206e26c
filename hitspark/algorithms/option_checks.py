"""Validation of the options that several commands share, and warnings about empty results."""

from hitspark import defaults
from hitspark.algorithms.hitting.truncation import Truncation
from hitspark.engine.plans import PLANS
from hitspark.engine.results import Result
from hitspark.errors import InputError, format_option
from hitspark.limits import MAX_HORIZON, check_choice, check_count, check_open_unit_interval
from hitspark.logs import log_warning


def check_common_options(
    plan: str, top: int | None, random_seed: int = defaults.RANDOM_SEED
) -> None:
    """Raise InputError if `plan`, `top` or `random_seed` is invalid."""
    check_choice("plan", plan, PLANS)
    check_count("random_seed", random_seed, minimum=0)
    if top is not None:
        check_count("top", top)


def check_solver_options(rtol: float, max_iterations: int) -> None:
    """Raise InputError unless 0 < `rtol` < 1 and `max_iterations` is a positive integer."""
    check_open_unit_interval("rtol", rtol)
    check_count("max_iterations", max_iterations)


def parse_truncation(horizon: int | None, discount: float | None) -> Truncation:
    """Return the validated Truncation for `horizon` or `discount`, which are mutually exclusive."""
    if discount is None:
        horizon = defaults.HORIZON if horizon is None else horizon
        check_count("horizon", horizon, MAX_HORIZON)
        return Truncation(int(horizon))
    if horizon is not None:
        raise InputError(
            f"{format_option('horizon')} ({horizon}) and {format_option('discount')} ({discount}) "
            "are mutually exclusive"
        )
    check_open_unit_interval("discount", discount)
    truncation = Truncation(0, float(discount))
    if truncation.count_steps() > MAX_HORIZON:
        raise InputError(
            f"{format_option('discount')} {discount} needs more than {MAX_HORIZON:,} steps; "
            "use at most 0.9997"
        )
    return truncation


def reject_unused_options(method: str, **options: object) -> None:
    """Raise InputError if any of `options`, which `method` would ignore, is not None."""
    for name, value in options.items():
        if value is not None:
            raise InputError(
                f"{format_option(name)} does not apply to {format_option('method', method)}"
            )


def warn_unused_options(reason: str, **options: tuple[object, object]) -> None:
    """Warn that each non-default option had no effect. Each is passed as (value, default)."""
    for keyword, (value, default) in options.items():
        if value != default:
            log_warning("ignored-option", f"{format_option(keyword)} had no effect, since {reason}")


def warn_unused_random_seed(random_seed: int, is_used: bool = False) -> None:
    """Warn if `random_seed` is not the default, unless it `is_used`."""
    if not is_used:
        warn_unused_options("nothing is sampled", random_seed=(random_seed, defaults.RANDOM_SEED))


def check_keep(keep: int | None, all: bool) -> None:
    """Raise InputError if `keep` is set without `all`, or is not a positive integer."""
    if keep is not None:
        if not all:
            raise InputError(
                f"{format_option('keep')} applies only with {format_option('all', True)}"
            )
        check_count("keep", keep)


def reject_ids_with_all(all: bool, **id_options: object) -> None:
    """Raise InputError if `all` is combined with any of `id_options`."""
    if all and any(value is not None for value in id_options.values()):
        *others, last = map(format_option, id_options)
        raise InputError(
            f"{format_option('all', True)} queries every vertex; "
            f"leave out {', '.join(others)} and {last}"
        )


def warn_if_empty(result: Result, reason: str) -> Result:
    """Return `result`, after a warning that gives `reason` if it has no rows."""
    if not result.row_count:
        log_warning("empty-result", f"there are no rows, since {reason}")
    return result


def format_no_walk_reason(predicate: str) -> str:
    """Return a reason for `warn_if_empty`: no walk within the horizon satisfies `predicate`."""
    return (
        f"no walk that is shorter than the horizon {predicate}; a larger "
        f"{format_option('horizon')}, or {format_option('undirected', True)}, may help"
    )
