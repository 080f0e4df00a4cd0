"""Problems in a field's own terms: elasticity, statistics, quantum information, curvature and graphs."""

from torchbiq.applications import curvature, elasticity, graphs, quantum, statistics

__all__ = ["curvature", "elasticity", "graphs", "quantum", "statistics"]
