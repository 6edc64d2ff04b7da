"""One stepper for each kind of integrator. All take their rates from the same kernels."""
