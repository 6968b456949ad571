"""A netting set valued again and again from one base: sensitivities, stresses and new trades."""
