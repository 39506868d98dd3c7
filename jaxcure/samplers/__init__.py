"""A log-density in, draws out, as pure functions. Nothing here knows a model or runs on the host."""

from ._auto import AutoState, RoundResult, advance, auto, continued, draw, draw_buffer, explore, init, tell
from ._chains import Advance, Begin, Chunk, KernelProgram, Started, cast_like
from ._drawing import Drawing, KeptDraws, draws_so_far, starts_too_soon
from ._evaluation import BLOCK, in_blocks, where_needed
from ._island import (
    CENTRES,
    FINISHED,
    MOST_TEMPERINGS,
    SLOTS,
    WALKERS,
    Island,
    KnownModes,
    StrideLimits,
    advance_island,
    keeping_again,
    new_island,
    resettled,
)
from ._newton import LINE, Climber, aimed, climb_by_gradients, is_at_mode, moved, parabola, stencil
from ._population import PopulationInfo, island_draws, population
from ._target import HasDensity, Target, noise_of, seeded_densities
from ._tuning import BRIEF, FROZEN, USUAL, Request, Tuning

__all__ = ["auto", "population"]  # the other names are for the other folders alone
