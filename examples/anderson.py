"""The Anderson model of Rigo and Mitchell (arXiv:2108.09575), from derivatives of F."""

import xnrg

model = xnrg.anderson(eps=-0.15, U=0.3, V=0.1)
run = xnrg.solve(model, N=30, keep=500, wrt=["eps", "U", "B"], order=2)

columns = {
    "T": run.temperature,
    "S_imp": run.entropy_imp,
    "occupation": run.d_free_energy.sel(wrt="eps"),
    "double occupancy": run.d_free_energy.sel(wrt="U"),
    "chi (local)": -run.d2_free_energy.sel(wrt="B", wrt2="B"),
}
print(f"T_K = {float(xnrg.kondo_temperature(run)):.3e}  (where S_imp = 0.5)\n")
print("".join(f"{name:>18}" for name in columns))
for N in range(0, 31, 2):
    print("".join(f"{float(values[N]):18.5g}" for values in columns.values()))
