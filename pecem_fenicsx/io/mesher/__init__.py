"""From a structured model to a conforming mesh, whose cells share nodes where fluid passes."""
