"""From cell moments to reported numbers: the layout, contrasts, intervals, joint tests and multiplicity."""
