"""Judging a design and taking it away: evaluation, the exact optimum, figures, reports and export."""
