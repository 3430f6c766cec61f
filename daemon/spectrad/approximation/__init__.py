"""The spectrum-approximation problem of Ramponi, Ferrante and Pavon, and its solvers."""
