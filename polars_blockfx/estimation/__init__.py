"""Cell moments to arm means and their covariance. numpy only.

Every array has a leading batch axis, for groups or re-randomizations. Shapes are written with
B (batch), Q (arms), M (blocks), p (covariate columns), W = 1 + p (the outcome first) and T = W (W + 1) / 2.
"""
