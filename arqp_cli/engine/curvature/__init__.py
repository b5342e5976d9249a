"""The sources of the model's Hessian. `hessian.Hessian` is the paper's, and their base."""
