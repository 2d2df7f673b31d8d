"""From materials to the primal and the dual law, and from their two solutions to bounds."""
