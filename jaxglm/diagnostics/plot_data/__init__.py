"""The numbers behind the plots: smooths, simulations, envelopes and effects. Internal."""
