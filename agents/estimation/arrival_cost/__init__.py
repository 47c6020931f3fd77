"""The arrival cost ‖z(k−N) − z̄(k−N)‖²_{P⁻¹}: how its covariance P moves from sample to sample."""
