"""What samples teach: cuts and curvature of one number, or the Jacobian of outputs."""
