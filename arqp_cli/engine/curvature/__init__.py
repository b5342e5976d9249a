"""The sources of the model's Hessian. `iterate.Curvature` says what each must offer."""
