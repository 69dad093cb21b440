"""The weights of each z-shift come in bunches, evenly spaced except near a resonance."""

from common import ANDERSON, BAND, panels, paper_solver, save

from adanrg.solver import Hybridization, ResonantLevel

figure, axes = panels(2)
cases = [(ResonantLevel(-0.05), Hybridization.flat(0.002), -1), (ANDERSON, BAND, 1)]
for panel, (model, bath, sign) in zip(axes, cases, strict=True):
    discrete = paper_solver(model, lowest_frequency=1e-6).solve(bath).discrete
    size = sign * discrete.omega
    shown = (size > 1e-4) & (size < 1.5)
    for index, weights in enumerate(discrete.by_z[:, shown, 0]):
        height = weights / size[shown]
        panel.vlines(size[shown], 0, height, f"C{index}", label=f"z = {(index + 1) / 4}")
    panel.set(xscale="log", yscale="log", ylim=(1e-3, 30), xlabel="|ω|", ylabel="weight / |ω|")
    panel.set_title(type(model).__name__)
save(figure, __file__)
