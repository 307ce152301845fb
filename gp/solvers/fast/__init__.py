"""The paper's solver: fast transforms and a fill-free factorisation, on a net or lattice.

"Sorokin et al." is Sorokin, Robbe, Liu, Mak and Hickernell, "Fast multitask Gaussian processes,
with application to surrogate modeling of the quark-gluon plasma".
"""
