"""From a plane to its local regularity: wavelets, leaders, regression, calibration."""
