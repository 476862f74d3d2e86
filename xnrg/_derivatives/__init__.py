"""Three ways to a derivative, and the regularized ones of the paper."""
