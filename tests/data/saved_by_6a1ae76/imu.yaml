# jaxsde-kalibr, format_version 1
# From a sensor at rest. Motion and changes of temperature add to these.
# No accelerometer was measured. Kalibr needs both of these:
# accelerometer_noise_density:  # m/s^2/sqrt(Hz)
# accelerometer_random_walk:  # m/s^3/sqrt(Hz)
# From one axis:
gyroscope_noise_density: 1.000000e-03  # rad/s/sqrt(Hz)
gyroscope_random_walk: 1.000000e-05  # rad/s^2/sqrt(Hz)
rostopic: "/imu0"
update_rate: 100.000000  # Hz
