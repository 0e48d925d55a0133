"""From means and their covariance to contrasts, intervals, joint tests and multiplicity. numpy only."""
