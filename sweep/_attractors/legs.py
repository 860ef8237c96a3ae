"""The careful path's kernel: one leg of a trajectory, in logarithms.

A leg ends with its budget, or when it comes round to the plane on which it began.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._numerics import linalg
from .._numerics.fusion import keep
from .._numerics.stepping import stepper
from .._system.logarithms import from_logarithms, log_rates
from .._system.structure import Structure
from .._system.system import System


class Orders(NamedTuple):
    state: Any
    alive: Any
    # Distances are measured after multiplying by this.
    weight: Any
    # Of the plane through `state`; zero for no plane.
    normal: Any
    # A lap must end within this share of its farthest distance from `state`.
    reach: Any
    size: Any
    rtol: Any
    budget: Any
    # The leg ends early after this time, or if the highest infected logarithm leaves these bounds.
    longest: Any
    floor: Any
    ceiling: Any


class Leg(NamedTuple):
    state: Any
    slope: Any
    before: Any
    slope_before: Any
    last_size: Any
    size: Any
    time: Any
    steps: Any
    lapped: Any
    # Whether any attempt was not finite.
    broke: Any
    # The extremes of each row, with the prevalence as one more.
    low: Any
    high: Any
    prevalence_integral: Any
    farthest: Any
    pace: Any


def run_leg(
    system: System, structure: Structure, method: str, atol_share: float, orders: Orders, values: Any
) -> Leg:
    infected = system.infected[:, None]

    def field(t: Any, state: Any, args: Any) -> Any:
        return log_rates(system, structure, state, values, orders.alive)

    def allowed(before: Any, after: Any) -> Any:
        size = jnp.maximum(jnp.abs(before), jnp.abs(after))
        return jnp.where(infected, orders.rtol + 1e-13 * size, orders.rtol * (size + atol_share))

    def prevalence(state: Any) -> Any:
        return system.prevalence(keep(from_logarithms(system, state, jnp.exp)), values)

    def side(state: Any) -> Any:
        return linalg.total(orders.normal * (state - orders.state))

    def is_going(leg: Leg) -> Any:
        top = linalg.largest(jnp.where(infected, leg.state, -jnp.inf))
        within = (top >= orders.floor) & (top <= orders.ceiling) & (leg.time < orders.longest)
        return ~leg.lapped & (leg.steps < orders.budget) & within

    attempt = stepper(method, field)

    def step(carry: tuple[Any, Any, Leg]) -> tuple[Any, Any, Leg]:
        going, level, leg = carry
        new = attempt(0.0, leg.size, leg.state, leg.slope, None, allowed)
        middle = keep((leg.state + new.state) / 2 + leg.size / 8 * (leg.slope - new.slope))
        halfway, at_end = keep((prevalence(middle), prevalence(new.state)))
        first, last = keep((side(leg.state), side(new.state)))
        crossing = leg.state + (new.state - leg.state) * first / (first - last)
        near = _distance(orders, crossing) < orders.reach * leg.farthest
        seen = jnp.concatenate([new.state, at_end[None]]), jnp.concatenate([middle, halfway[None]])
        moved = leg._replace(
            state=new.state,
            slope=new.slope,
            before=leg.state,
            slope_before=leg.slope,
            last_size=leg.size,
            time=leg.time + leg.size,
            lapped=(first < 0) & (last >= 0) & near,
            low=jnp.minimum(leg.low, jnp.minimum(*seen)),
            high=jnp.maximum(leg.high, jnp.maximum(*seen)),
            prevalence_integral=leg.prevalence_integral + leg.size * (level + 4 * halfway + at_end) / 6,
            farthest=jnp.maximum(leg.farthest, _distance(orders, new.state)),
        )
        taken = keep(going & new.accepted)
        leg = jax.tree.map(lambda x, y: jnp.where(taken, x, y), moved, leg)._replace(
            size=jnp.where(going, new.next_size, leg.size),
            steps=leg.steps + going,
            broke=leg.broke | (going & ~linalg.every(jnp.isfinite(new.slope))),
        )
        return is_going(keep(leg)), jnp.where(taken, at_end, level), leg

    state, zero, level = orders.state, jnp.zeros_like(orders.size), prevalence(orders.state)
    slope, seen = field(0.0, state, None), jnp.concatenate([state, level[None]])
    leg = Leg(
        state, slope, state, slope, zero, orders.size, zero, zero, zero > 0, zero > 0, seen, seen, *[zero] * 3
    )
    leg = lax.while_loop(lambda carry: carry[0].any(), step, (zero == 0, level, leg))[2]
    leg = _back_to_plane(leg, side, prevalence)
    return leg._replace(pace=linalg.pace(linalg.jacobian(lambda x: field(0.0, x, None), leg.state)[1]))


def _distance(orders: Orders, state: Any) -> Any:
    return jnp.sqrt(linalg.total((orders.weight * (state - orders.state)) ** 2))


def _back_to_plane(leg: Leg, side: Any, prevalence: Any) -> Leg:
    """A lap's last step overshoots. Hermite's cubic gives the crossing."""
    rise, first, last = leg.state - leg.before, leg.last_size * leg.slope_before, leg.last_size * leg.slope

    def at(share: Any) -> Any:
        bend = (1 - share) * (first - rise) + share * (rise - last)
        return leg.before + share * (rise + (1 - share) * bend)

    def halve(_: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        share, move = carry
        return share + jnp.where(side(at(share)) < 0, move, -move), move / 2

    share = lax.fori_loop(0, 36, halve, (jnp.full_like(leg.time, 0.5), 0.25))[0]
    state, extra = keep(at(share)), jnp.where(leg.lapped, (1 - share) * leg.last_size, 0)
    mean = (prevalence(state) + 4 * prevalence(at((1 + share) / 2)) + prevalence(leg.state)) / 6
    return leg._replace(
        state=jnp.where(leg.lapped, state, leg.state),
        time=leg.time - extra,
        prevalence_integral=leg.prevalence_integral - extra * mean,
    )
