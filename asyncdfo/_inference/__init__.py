"""What follows from the slopes at the answer: sensitivities, standard errors and predictions."""
