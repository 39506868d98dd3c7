"""Group effects and smooths, as a part that any linear predictor can hold, and the moves that sample them."""

from ._group_sweep import GroupSweep
from ._grouping import Grouping, groupings_of, plus_effects, smooth_parameters
from ._mixed import Mixed, has_marginal
from ._moves import Geometry, effect_moves, geometry_of
from ._prediction import (
    EFFECTS,
    averaging_nodes,
    chosen_effects,
    fitted_effects,
    group_rows,
    own_groups,
    pilot_indices,
    variance_terms,
    whole_design,
    with_drawn_effects,
)
from ._predictor import Predictor, Working, eta_of, iwls_move
from ._quadrature import Nodes, refined_nodes
