"""The Kalman filter and the RTS smoother on factors of the covariance.

`factored` is one step, `forward` runs it over a series, and `filtering` and `smoother` turn that
pass into results, for the public functions that give states. When those are differentiated,
`derivatives` takes the place of `forward`, and `smoother_derivatives` that of `smoother`.
"""
