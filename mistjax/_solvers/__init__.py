"""The solvers, which know no family by name: what they share, the default one and the paper's."""
