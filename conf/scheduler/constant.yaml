# The rate stays at learning_rate.
