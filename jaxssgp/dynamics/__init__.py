"""From a kernel's subsystems and some times, to the A, Q and H that `kalman` takes."""
