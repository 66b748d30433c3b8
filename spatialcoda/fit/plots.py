class Plots: pass
